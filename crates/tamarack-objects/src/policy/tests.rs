//! Policies, from their text to their verdicts.

use std::collections::BTreeMap;

use tamarack_rpc::origin::Connection;
use tamarack_rpc::store::Attributes;

use crate::policy::action::Action;
use crate::policy::ask::Ask;
use crate::policy::condition::Facts;
use crate::policy::document::{Effect, Policy};

const READ: &str =
    r#""Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::pics/*""#;

fn parse(statement: &str) -> Result<Policy, String> {
    Policy::parse(&format!(r#"{{"Version": "2012-10-17", "Statement": [{{{statement}}}]}}"#), "pics")
}

fn applies(policy: &Policy, effect: Effect, (key_id, action): (Option<&str>, Action), ask: &Ask<'_>) -> bool {
    let tags = BTreeMap::from([("kind".to_owned(), "open".to_owned())]);
    let facts = Facts {
        ask,
        key_id,
        date: tamarack_host::Date::exactly(1_800_000_000_000),
        version_ids: &[],
        existing_tags: Some(&tags),
    };
    policy.find(effect, action, &facts, false).is_some()
}

fn lets_read(policy: &Policy, key: &str) -> bool {
    applies(policy, Effect::Allow, (None, Action::GetObject), &Ask::new("pics", key, Connection::default()))
}

#[test]
fn a_policy_as_people_type_it_reads_like_a_clean_one() {
    for text in [
        r#"{"Statement": {"Effect": "Allow", "Principal": {"AWS": "*"}, "Action": "s3:GetObject", "Resource": "arn:aws:s3:::pics/pub/*"}}"#,
        r#" {"Id": "x", "statement": [{"Sid": "", "effect": "allow", "Principal": {"AWS": ["*"]},
             "Action": [" S3:getobject "], "Resource": ["arn:aws:s3:::pics/pub/* "], "Condition": {}}]} "#,
        r#"{"Statement": [{"Effect": "Allow", "Principal": "*", "Action": "s3:Get*", "Resource": "arn:aws:s3:::*/p?b/*",
            "Condition": {"Bool": {"aws:securetransport": false}}}]}"#,
    ] {
        let policy = Policy::parse(text, "pics").unwrap();
        assert_eq!(["pub/a/b", "private", "PUB/a"].map(|key| lets_read(&policy, key)), [true, false, false], "{text}");
    }
}

#[test]
fn whatever_would_not_be_enforced_is_refused_with_its_cause() {
    let on = |condition: &str| format!(r#"{READ}, "Condition": {{{condition}}}"#);
    for (statement, cause) in [
        (READ.replace("GetObject", "GetObjekt"), "s3:GetObjectVersion"),
        (READ.replace("GetObject", "PutBucketPolicy").replace("/*", ""), "admin access"),
        (READ.replace("/*", ""), "needs one such as arn:aws:s3:::pics/*"),
        (READ.replace("GetObject", "ListBucket"), "applies to none"),
        (READ.replace("pics", "other"), "not in this bucket"),
        (READ.replace("/*", "/${aws:username}/*"), "variable"),
        (READ.replace("\"Principal", "\"NotPrincipal"), "only with Deny"),
        (READ.replace("\"*\"", r#"{"Service": "x"}"#), "takes only AWS"),
        (READ.replace("\"*\"", r#""arn:aws:iam::1:root""#), "access key's id"),
        (READ.replace("Allow", "Permit"), "Allow or Deny"),
        (format!(r#"{READ}, "Effect": "Deny""#), "twice"),
        (format!(r#"{READ}, "Conditions": {{}}"#), "Conditions"),
        (format!("{READ},"), "line 1 column"),
        (format!(r#"{READ}, "Sid": "{}""#, "x".repeat(21 << 10)), "the limit is 20480"),
        (on(r#""StringEquals": {"aws:SourceVpc": "x"}"#), "aws:SourceIp"),
        (on(r#""StringEquals": {"aws:SourceIp": "10.0.0.1"}"#), "IpAddress"),
        (on(r#""IpAddress": {"aws:SourceIp": "10.0.0/8"}"#), "not an IP address"),
        (on(r#""StringEquals": {"s3:prefix": "a"}"#), "does not apply to s3:GetObject"),
        (on(r#""StringEquals": {"s3:prefix": "a"}"#).replace("GetObject", "*"), "s3:prefix does not apply"),
        (
            on(r#""StringEquals": {"s3:prefix": "a", "s3:x-amz-acl": "private"}"#)
                .replace("GetObject", "*")
                .replace("/*", "*"),
            "s3:x-amz-acl does not apply",
        ),
        (on(r#""StringEquals": {"aws:Referer": []}"#), "one or more"),
        (on(r#""DateLessThan": {"aws:CurrentTime": "tomorrow"}"#), "a time such as"),
    ] {
        let why = parse(&statement).expect_err(&statement);
        assert!(why.contains(cause), "{why}");
    }
}

#[test]
fn conditions_hold_as_in_aws() {
    let said = |name: &str| (name == "referer").then(|| "https://a.example/page".to_owned());
    let connection = Connection { address: "10.1.2.3".parse().ok(), ..Connection::default() };
    let ask = Ask { said: &said, ..Ask::new("pics", "k", connection) };
    for (condition, holds) in [
        (r#""IpAddress": {"aws:SourceIp": ["192.0.2.1", "10.0.0.0/8"]}"#, true),
        (r#""NotIpAddress": {"aws:SourceIp": ["192.0.2.1", "10.0.0.0/8"]}"#, false),
        (r#""Bool": {"aws:SecureTransport": "true"}"#, false),
        (r#""StringLike": {"aws:Referer": "https://a.example/*"}"#, true),
        (r#""StringEqualsIgnoreCase": {"aws:Referer": "HTTPS://A.example/page"}"#, true),
        (r#""StringEquals": {"aws:UserAgent": "x"}"#, false),
        (r#""StringEqualsIfExists": {"aws:UserAgent": "x"}"#, true),
        (r#""StringNotEquals": {"aws:UserAgent": "x"}"#, true),
        (r#""Null": {"aws:UserAgent": true, "aws:Referer": "false"}"#, true),
        (r#""Null": {"aws:Referer": true}"#, false),
        (
            r#""DateGreaterThan": {"aws:CurrentTime": "2027-01-01"}, "DateLessThan": {"aws:CurrentTime": "2027-02-01T00:00:00Z"}"#,
            true,
        ),
        (r#""DateEquals": {"aws:CurrentTime": "2027-01-15T13:30:00+05:30"}"#, true),
        (r#""DateEquals": {"aws:CurrentTime": "2027-01-15T03:00-05:00"}"#, true),
        (r#""DateEquals": {"aws:CurrentTime": "2027-01-15 08:00:00.000"}"#, true),
        (r#""DateEquals": {"aws:CurrentTime": "2027-01-15T08:00:00+01:00"}"#, false),
        (r#""NumericLessThan": {"aws:EpochTime": 1800000000}"#, false),
        (r#""StringEquals": {"s3:ExistingObjectTag/kind": "open"}"#, true),
        (r#""StringEquals": {"s3:ExistingObjectTag/Kind": "open"}"#, true),
        // An operator that is given twice must hold both times.
        (r#""StringLike": {"aws:Referer": "x*"}, "StringLike": {"aws:Referer": "*"}"#, false),
    ] {
        let policy = parse(&format!(r#"{READ}, "Condition": {{{condition}}}"#)).unwrap();
        assert_eq!(applies(&policy, Effect::Allow, (None, Action::GetObject), &ask), holds, "{condition}");
    }
}

#[test]
fn what_a_listing_leaves_out_is_absent_and_yet_gets_round_no_comparison() {
    let statement = READ.replace("GetObject", "*").replace("/*", "*");
    for (condition, holds) in [
        (r#""Null": {"s3:prefix": true, "s3:max-keys": true}"#, [true, false]),
        (r#""Null": {"s3:prefix": false}"#, [false, true]),
        (r#""StringLikeIfExists": {"s3:prefix": "e/*", "s3:x-amz-acl": "private"}"#, [true, false]),
        (r#""StringEquals": {"s3:prefix": ""}"#, [true, false]),
        (r#""NumericGreaterThan": {"s3:max-keys": 10}"#, [true, true]),
    ] {
        let policy = parse(&format!(r#"{statement}, "Condition": {{{condition}}}"#)).unwrap();
        let asks = ["", "d/"].map(|prefix| Ask::new("pics", prefix, Connection::default()));
        assert_eq!(
            asks.map(|it| applies(&policy, Effect::Allow, (None, Action::ListBucket), &it)),
            holds,
            "{condition}"
        );
    }
}

#[test]
fn a_condition_on_new_tags_is_settled_when_an_upload_begins() {
    let statement = READ.replace("GetObject", "PutObject").replace("Allow", "Deny");
    let policy = parse(&format!(
        r#"{statement}, "Condition": {{"ForAllValues:StringNotEquals": {{"s3:RequestObjectTagKeys": "team"}}}}"#
    ));
    let tagged = Attributes { tags: [("team".into(), "a".into())].into(), ..Attributes::default() };
    let plain = Ask::new("pics", "k", Connection::default());
    let asks = [plain, Ask { attributes: Some(&tagged), ..plain }, Ask { continues_upload: true, ..plain }];
    let denies = |ask| applies(policy.as_ref().unwrap(), Effect::Deny, (None, Action::PutObject), &ask);
    assert_eq!(asks.map(denies), [true, false, false]);
}

#[test]
fn the_not_forms_cover_all_but_what_they_list() {
    let policy = parse(
        r#""Effect": "Deny", "NotPrincipal": {"AWS": "arn:aws:iam:::user/TKA"}, "NotAction": "s3:Get*", "NotResource": "arn:aws:s3:::pics/tmp/*""#,
    )
    .unwrap();
    let cases = [
        (None, Action::PutObject, "k"),
        (Some("TKB"), Action::DeleteObject, "k"),
        (Some("TKA"), Action::PutObject, "k"),
        (None, Action::GetObject, "k"),
        (None, Action::PutObject, "tmp/k"),
    ];
    let denies =
        |(id, action, key)| applies(&policy, Effect::Deny, (id, action), &Ask::new("pics", key, Connection::default()));
    assert_eq!(cases.map(denies), [true, true, false, false, false]);
}

#[test]
fn a_policy_is_public_unless_it_names_keys_or_small_networks() {
    let from = |network: &str| format!(r#"{READ}, "Condition": {{"IpAddress": {{"aws:SourceIp": "{network}"}}}}"#);
    let statements = [READ.to_owned(), from("0.0.0.0/0"), from("10.0.0.0/8"), READ.replace("\"*\"", "\"TKA\"")];
    assert_eq!(statements.map(|it| parse(&it).unwrap().is_public()), [true, true, false, false]);
}
