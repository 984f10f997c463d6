//! The conditions of a policy's statements.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tamarack_host::Date;
use tamarack_keyring::key_name;
use tamarack_rpc::limits::PAGE_ENTRIES;
use tamarack_rpc::origin::parse_network;
use tamarack_rpc::store::LockMode;
use time::OffsetDateTime;
use time::format_description::well_known::Iso8601;
use wildmatch::WildMatch;

use crate::policy::action::{Action, Target};
use crate::policy::ask::Ask;
use crate::policy::json::{Json, Parsed};
use crate::version::lock::DAY_MS;

const COPY_SOURCE: &str = "s3:x-amz-copy-source";
const NAMED_KEY: &str = "s3:x-amz-server-side-encryption-aws-kms-key-id";

/// All that a condition can look at.
pub(crate) struct Facts<'a> {
    pub(crate) ask: &'a Ask<'a>,
    pub(crate) key_id: Option<&'a str>,
    pub(crate) date: Date,
    /// Each id of the version that the request names.
    pub(crate) version_ids: &'a [String],
    pub(crate) existing_tags: Option<&'a BTreeMap<String, String>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Text,
    Number,
    Date,
    Bool,
    Address,
}

/// The actions whose requests have a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Scope {
    Any,
    Listing,
    Versions,
    /// Those on an object that is there, and stays.
    Existing,
    /// Those that give an object its attributes.
    Writing,
}

#[derive(Debug)]
struct Key {
    /// One that ends in a slash is followed by the name of a tag.
    name: &'static str,
    kind: Kind,
    scope: Scope,
    /// Its values in a request, given that tag. Dates are in Unix seconds. Unless it [is a list](Self::is_list), several
    /// values are readings of which any may be the one that the policy's author meant.
    read: fn(&Facts<'_>, &str) -> Vec<String>,
}

/// What a condition makes of a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Holds,
    Fails,
    /// It depends on what is not known. A Deny then applies, and an Allow does not.
    Unsure,
    /// It was settled when the upload that this request goes on with began.
    Settled,
}

impl Key {
    fn is_list(&self) -> bool {
        ["s3:RequestObjectTagKeys", "s3:VersionId"].contains(&self.name)
    }

    /// What a request that lacks it goes by. Comparisons see that, so leaving a key out gets round no denial.
    fn implied(&self) -> Vec<String> {
        match self.name {
            "s3:prefix" => vec![String::new()],
            "s3:max-keys" => vec![PAGE_ENTRIES.to_string()],
            _ => Vec::new(),
        }
    }
}

fn some(value: Option<impl ToString>) -> Vec<String> {
    value.iter().map(ToString::to_string).collect()
}

/// As in IAM, the name of a tag in a condition's key has no case.
fn tags_named(tags: Option<&BTreeMap<String, String>>, name: &str) -> Vec<String> {
    let name = name.to_lowercase();
    tags.into_iter().flatten().filter(|(it, _)| it.to_lowercase() == name).map(|(_, value)| value.clone()).collect()
}

impl Facts<'_> {
    fn by_date(&self, read: impl Fn(u64) -> Option<u64>) -> Vec<String> {
        [self.date.earliest, self.date.latest].into_iter().filter_map(read).map(|it| it.to_string()).collect()
    }

    fn said(&self, name: &str) -> Vec<String> {
        some((self.ask.said)(name))
    }

    fn retained_until(&self) -> Option<u64> {
        Some(self.ask.attributes?.lock?.until_unix_ms).filter(|until| *until > 0)
    }
}

#[rustfmt::skip]
static KEYS: [Key; 26] = {
    use {Kind::*, Scope::*};
    const fn key(name: &'static str, kind: Kind, scope: Scope, read: fn(&Facts<'_>, &str) -> Vec<String>) -> Key {
        Key { name, kind, scope, read }
    }
    [
        key("aws:SourceIp", Address, Any, |it, _| some(it.ask.connection.address)),
        key("aws:SecureTransport", Bool, Any, |it, _| some(Some(it.ask.connection.is_secure))),
        key("aws:CurrentTime", Date, Any, |it, _| it.by_date(|now| Some(now / 1000))),
        key("aws:EpochTime", Number, Any, |it, _| it.by_date(|now| Some(now / 1000))),
        key("aws:Referer", Text, Any, |it, _| it.said("referer")),
        key("aws:UserAgent", Text, Any, |it, _| it.said("user-agent")),
        key("aws:userid", Text, Any, |it, _| some(it.key_id)),
        key("aws:username", Text, Any, |it, _| some(it.key_id)),
        key("s3:prefix", Text, Listing, |it, _| some(Some(it.ask.key).filter(|it| !it.is_empty()))),
        key("s3:delimiter", Text, Listing, |it, _| it.said("delimiter")),
        key("s3:max-keys", Number, Listing, |it, _| it.said("max-keys")),
        key("s3:VersionId", Text, Versions, |it, _| it.version_ids.to_vec()),
        key("s3:ExistingObjectTag/", Text, Existing, |it, tag| tags_named(it.existing_tags, tag)),
        key("s3:RequestObjectTag/", Text, Writing, |it, tag| tags_named(it.ask.attributes.map(|it| &it.tags), tag)),
        key("s3:RequestObjectTagKeys", Text, Writing,
            |it, _| it.ask.attributes.iter().flat_map(|it| it.tags.keys().cloned()).collect()),
        key("s3:x-amz-acl", Text, Writing, |it, _| it.said("x-amz-acl")),
        key(COPY_SOURCE, Text, Any, |it, _| it.said("x-amz-copy-source")),
        key("s3:x-amz-metadata-directive", Text, Writing, |it, _| it.said("x-amz-metadata-directive")),
        key("s3:x-amz-storage-class", Text, Writing, |it, _| it.said("x-amz-storage-class")),
        key("s3:x-amz-server-side-encryption", Text, Writing, |it, _| it.said("x-amz-server-side-encryption")),
        key(NAMED_KEY, Text, Writing,
            |it, _| it.said("x-amz-server-side-encryption-aws-kms-key-id").iter().map(|id| key_name(id).into()).collect()),
        key("s3:x-amz-server-side-encryption-customer-algorithm", Text, Writing,
            |it, _| it.said("x-amz-server-side-encryption-customer-algorithm")),
        key("s3:object-lock-mode", Text, Writing, |it, _| {
            let mode = it.ask.attributes.and_then(|it| Some(it.lock?.mode())).filter(|it| *it != LockMode::Unspecified);
            some(mode.map(|it| it.as_str_name().trim_start_matches("LOCK_MODE_")))
        }),
        key("s3:object-lock-legal-hold", Text, Writing,
            |it, _| some(it.ask.attributes.and_then(|it| it.lock?.legal_hold).map(|on| if on { "ON" } else { "OFF" }))),
        key("s3:object-lock-retain-until-date", Date, Writing, |it, _| some(it.retained_until().map(|it| it / 1000))),
        key("s3:object-lock-remaining-retention-days", Number, Writing,
            |it, _| it.by_date(|now| Some(it.retained_until()?.saturating_sub(now).div_ceil(DAY_MS)))),
    ]
};

/// One of the values that a condition lists.
#[derive(Debug)]
enum Test {
    Equals(String),
    EqualsInAnyCase(String),
    Like(WildMatch),
    /// The request's number stands in one of these relations to this one.
    Compares(&'static [Ordering], i64),
    Within(IpNet),
    /// The key is absent, or with `false`, present.
    Absent(bool),
}

#[derive(Debug)]
pub(super) struct Condition {
    key: &'static Key,
    tag: String,
    tests: Vec<Test>,
    /// A value must pass none of the tests, rather than some.
    negated: bool,
    /// Every value of the key must do so, rather than some. So it holds where the key is absent.
    for_all: bool,
    if_exists: bool,
}

/// A date in Unix seconds, from those or from ISO 8601. Without an offset it is in UTC.
fn seconds(text: &str) -> Option<i64> {
    let in_full = if text.len() == "2026-01-31".len() { format!("{text}T00:00:00Z") } else { text.to_owned() };
    let parse = |suffix: &str| OffsetDateTime::parse(&(in_full.replace(' ', "T") + suffix), &Iso8601::DEFAULT).ok();
    text.parse().ok().or_else(|| Some(parse("").or(parse("Z"))?.unix_timestamp()))
}

impl Test {
    /// `operator` is in lower case, and without its `Not`.
    fn parse(operator: &str, kind: Kind, text: &str) -> Parsed<Self> {
        use Ordering::{Equal, Greater, Less};
        let value = text.trim();
        let bad = |what: &str| format!("{text:?} is not {what}");
        let truth = || value.to_ascii_lowercase().parse::<bool>().map_err(|_| bad("true or false"));
        let relations: Option<&[Ordering]> = match operator.trim_start_matches("numeric").trim_start_matches("date") {
            "equals" => Some(&[Equal]),
            "lessthan" => Some(&[Less]),
            "lessthanequals" => Some(&[Less, Equal]),
            "greaterthan" => Some(&[Greater]),
            "greaterthanequals" => Some(&[Greater, Equal]),
            _ => None,
        };
        match (operator, kind, relations) {
            _ if text.contains("${") => Err(format!("{text:?} has a policy variable, and those are not supported")),
            ("null", ..) => truth().map(Self::Absent),
            ("stringequals", Kind::Text | Kind::Number | Kind::Bool, _) => Ok(Self::Equals(text.to_owned())),
            ("stringequalsignorecase", Kind::Text, _) => Ok(Self::EqualsInAnyCase(text.to_lowercase())),
            ("stringlike", Kind::Text, _) => Ok(Self::Like(WildMatch::new(text))),
            ("bool", Kind::Bool, _) => Ok(Self::Equals(truth()?.to_string())),
            ("ipaddress", Kind::Address, _) => parse_network(value).map(Self::Within),
            (_, Kind::Number, Some(it)) if operator.starts_with("numeric") => {
                Ok(Self::Compares(it, value.parse().map_err(|_| bad("a whole number"))?))
            }
            (_, Kind::Date | Kind::Number, Some(it)) if operator.starts_with("date") => {
                Ok(Self::Compares(it, seconds(value).ok_or_else(|| bad("a time such as 2026-01-31T23:59:59Z"))?))
            }
            _ => Err(format!(
                "it takes Null, {}",
                match kind {
                    Kind::Text => "StringEquals, StringEqualsIgnoreCase, StringLike, and those with Not after String",
                    Kind::Number =>
                        "NumericEquals, NumericNotEquals, NumericLessThan(Equals) and NumericGreaterThan(Equals)",
                    Kind::Date => "DateEquals, DateNotEquals, DateLessThan(Equals) and DateGreaterThan(Equals)",
                    Kind::Bool => "and Bool",
                    Kind::Address => "IpAddress and NotIpAddress",
                }
            )),
        }
    }

    fn passes(&self, value: &str) -> bool {
        match self {
            Self::Equals(text) => text == value,
            Self::EqualsInAnyCase(text) => *text == value.to_lowercase(),
            Self::Like(pattern) => pattern.matches(value),
            Self::Compares(relations, other) => value.parse().is_ok_and(|it: i64| relations.contains(&it.cmp(other))),
            Self::Within(network) => value.parse().is_ok_and(|address: IpAddr| network.contains(&address)),
            Self::Absent(absent) => !absent,
        }
    }
}

impl Condition {
    /// Those of one statement, all of which must hold.
    pub(super) fn parse_all(json: &Json) -> Parsed<Vec<Self>> {
        let mut conditions = Vec::new();
        for (operator, keys) in json.pairs("Condition")? {
            for (key, values) in
                Some(keys.pairs(operator)?).filter(|it| !it.is_empty()).ok_or(format!("{operator} is empty"))?
            {
                let condition = Self::parse(operator, key.trim(), &values.texts(key)?);
                conditions.push(condition.map_err(|why| format!("{operator} on {key}: {why}"))?);
            }
        }
        Ok(conditions)
    }

    fn parse(operator: &str, name: &str, values: &[&str]) -> Parsed<Self> {
        let (name, tag) = name.split_at(name.find('/').map_or(name.len(), |slash| slash + 1));
        let names = || KEYS.iter().map(|it| it.name.replace('/', "/TAG")).collect::<Vec<_>>().join(", ");
        let key = KEYS.iter().find(|it| it.name.eq_ignore_ascii_case(name));
        let key = key.ok_or_else(|| format!("that key is not supported; the keys are {}", names()))?;

        let operator = operator.trim().to_ascii_lowercase();
        let (quantifier, operator) = operator.split_once(':').unwrap_or(("", &operator));
        let (operator, if_exists) = operator.strip_suffix("ifexists").map_or((operator, false), |it| (it, true));
        let negated = ["stringnot", "numericnotequals", "datenotequals", "notipaddress"]
            .iter()
            .any(|it| operator.starts_with(it));
        let for_all = match quantifier {
            "" => negated,
            "forallvalues" => true,
            "foranyvalue" => false,
            _ => return Err("an operator can begin only with ForAllValues: or ForAnyValue:".into()),
        };
        let operator = operator.replacen("not", "", negated.into());
        // A source may be written with a slash before it or without, and a named key as an ARN, in a policy as in a request.
        let values = values.iter().map(|it| match key.name {
            COPY_SOURCE => it.trim_start_matches('/'),
            NAMED_KEY => key_name(it),
            _ => it,
        });
        let tests = values.map(|value| Test::parse(&operator, key.kind, value)).collect::<Parsed<_>>()?;
        Ok(Self { key, tag: tag.to_owned(), tests, negated, for_all, if_exists })
    }

    pub(super) fn name(&self) -> String {
        format!("{}{}", self.key.name, self.tag)
    }

    pub(super) fn applies_to(&self, action: Action) -> bool {
        use Action::*;
        let writes =
            matches!(action, PutObjectTagging | PutObjectVersionTagging | PutObjectRetention | PutObjectLegalHold);
        let is_on_upload = matches!(action, PutObject | AbortMultipartUpload | ListMultipartUploadParts);
        match self.key.scope {
            Scope::Any => true,
            Scope::Listing => matches!(action, ListBucket | ListBucketVersions | ListBucketMultipartUploads),
            Scope::Versions => action.target() == Target::Object && !is_on_upload && action.on_version() == action,
            Scope::Existing => {
                action.target() == Target::Object
                    && !is_on_upload
                    && !matches!(action, DeleteObject | DeleteObjectVersion | BypassGovernanceRetention)
            }
            Scope::Writing => writes || matches!(action, PutObject | PutObjectAcl | PutObjectVersionAcl | PutBucketAcl),
        }
    }

    pub(super) fn reads_existing_tag(&self) -> bool {
        self.key.scope == Scope::Existing
    }

    /// Whether it holds only for keys that it names.
    pub(super) fn names_callers(&self) -> bool {
        self.narrows_callers() && self.key.kind != Kind::Address
    }

    /// Whether it keeps a statement for anyone from being public, by S3's measure: it names keys, or small networks.
    pub(super) fn narrows_callers(&self) -> bool {
        let is_narrow = |test: &Test| match test {
            Test::Within(IpNet::V4(network)) => network.prefix_len() >= 8,
            Test::Within(IpNet::V6(network)) => network.prefix_len() >= 32,
            Test::Equals(_) => ["aws:userid", "aws:username"].contains(&self.key.name),
            _ => false,
        };
        !(self.negated || self.for_all || self.if_exists) && self.tests.iter().all(is_narrow)
    }

    pub(super) fn judge(&self, action: Action, facts: &Facts<'_>) -> Verdict {
        let sure = |holds: bool| if holds { Verdict::Holds } else { Verdict::Fails };
        if facts.ask.continues_upload && self.key.scope == Scope::Writing {
            return Verdict::Settled;
        } else if !self.applies_to(action) {
            return sure(self.holds_elsewhere());
        }
        let values = (self.key.read)(facts, &self.tag);
        // Every request has an address, so one that gives none has hidden it.
        if values.is_empty() && self.key.kind == Kind::Address {
            return Verdict::Unsure;
        } else if values.len() < 2 || self.key.is_list() {
            return sure(self.holds_for(values, self.key.implied()));
        }
        let verdicts = values.into_iter().map(|value| sure(self.holds_for(vec![value], Vec::new())));
        verdicts.reduce(|one, other| if one == other { one } else { Verdict::Unsure }).unwrap_or(Verdict::Unsure)
    }

    /// Whether it holds for the actions that do not have its key.
    pub(super) fn holds_elsewhere(&self) -> bool {
        self.holds_for(Vec::new(), Vec::new())
    }

    fn holds_for(&self, given: Vec<String>, implied: Vec<String>) -> bool {
        let values = match (&self.tests[..], given.is_empty()) {
            ([Test::Absent(_), ..], true) => return self.tests.iter().any(|it| matches!(it, Test::Absent(true))),
            (_, true) if self.if_exists => return true,
            (_, true) => implied,
            _ => given,
        };
        let passes = |value: &String| self.tests.iter().any(|test| test.passes(value)) != self.negated;
        if self.for_all { values.iter().all(passes) } else { values.iter().any(passes) }
    }
}
