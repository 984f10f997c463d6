//! The document of a bucket's lifecycle rules.

use std::collections::BTreeSet;

use http::StatusCode;
use tamarack_objects::{DAY_MS, OBJECT_TAGS};
use tamarack_rpc::limits::KEY_BYTES;
use tamarack_rpc::store::{Lifecycle, LifecycleRule};

use crate::operations::call::Call;
use crate::operations::settings::change::configure;
use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::headers::{set, text};
use crate::protocol::time::parse_time;
use crate::protocol::xml::{self, Element, malformed};
use crate::request::tags;
use crate::response::{self, Response};

const MINIMUM: &str = "x-amz-transition-default-minimum-object-size";
/// The first is the default.
const MINIMUMS: [(&str, ()); 2] = [("all_storage_classes_128K", ()), ("varies_by_storage_class", ())];
const RULES: usize = 1000;
const ID_CHARACTERS: usize = 255;
const KEPT_VERSIONS: u32 = 100;
const FILTERS: &str = "Prefix Tag ObjectSizeGreaterThan ObjectSizeLessThan";
const ACTIONS: &str = "Expiration NoncurrentVersionExpiration AbortIncompleteMultipartUpload";

fn invalid(why: impl std::fmt::Display) -> Error {
    s3_error!(InvalidArgument, "{why}.")
}

fn parse(body: &[u8]) -> Result<Lifecycle> {
    let mut root = Element::parse(body, "LifecycleConfiguration BucketLifecycleConfiguration")?;
    if !(1..=RULES).contains(&root.only("Rule")?.children.len()) {
        return Err(malformed(format!("There must be 1 to {RULES} lifecycle rules")));
    }
    let mut rules = Vec::new();
    let mut ids = BTreeSet::new();
    for (element, number) in root.children.iter_mut().zip(1..) {
        if element.word_of("ID")?.is_none_or(str::is_empty) {
            element.children.retain(|it| it.name != "ID");
            *element = std::mem::take(element).leaf("ID", format!("{:016x}", rand::random::<u64>()));
        }
        let (rule, is_enabled) = rule(element).map_err(|error| in_rule(error, number))?;
        if !ids.insert(rule.id.clone()) {
            return Err(invalid(format!("Two rules have the ID {:?}", rule.id)));
        }
        rules.extend(is_enabled.then_some(rule));
    }
    root.tidy(&["Prefix", "Key", "Value"]);
    Ok(Lifecycle { token: 0, rules, xml: root.to_document(), transition_minimum: String::new() })
}

/// No rule here has a transition, so that header changes nothing. Terraform waits until it reads back what it has put.
fn with_minimum(mut response: Response, lifecycle: &Lifecycle) -> Response {
    let minimum = Some(&*lifecycle.transition_minimum).filter(|it| !it.is_empty());
    set(response.headers_mut(), MINIMUM, minimum.unwrap_or(MINIMUMS[0].0));
    response
}

pub(crate) async fn get(call: &Call<'_>) -> Result<Response> {
    let stored = call.configuration().await?.settings.lifecycle;
    let stored = stored.ok_or_else(|| s3_error!(NoSuchLifecycleConfiguration, "The bucket has no lifecycle rules."))?;
    Ok(with_minimum(response::xml(stored.xml.clone()), &stored))
}

pub(crate) async fn put(call: &Call<'_>) -> Result<Response> {
    let minimum = text(call.headers, MINIMUM).unwrap_or_default();
    if !minimum.is_empty() {
        xml::choose(MINIMUM, minimum, &MINIMUMS).map_err(invalid)?;
    }
    let lifecycle = Lifecycle { transition_minimum: minimum.to_owned(), ..parse(call.document)? };
    let response = configure(call, StatusCode::OK, &|it| it.settings.lifecycle = Some(lifecycle.clone())).await?;
    Ok(with_minimum(response, &lifecycle))
}

pub(crate) async fn delete(call: &Call<'_>) -> Result<Response> {
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.lifecycle = None).await
}

fn in_rule(error: Error, number: usize) -> Error {
    Error { message: format!("Rule {number}: {}", error.message), ..error }
}

/// A number from 1 to `most`.
fn count(parent: &Element, name: &str, most: u32) -> Result<Option<u32>> {
    let check = |it: i64| u32::try_from(it).ok().filter(|it| (1..=most).contains(it));
    parent
        .number(name)?
        .map(|it| check(it).ok_or_else(|| invalid(format!("<{name}> must be from 1 to {most}"))))
        .transpose()
}

fn days(parent: &Element, name: &str) -> Result<Option<u32>> {
    count(parent, name, i32::MAX as u32)
}

fn midnight(text: &str) -> Result<u64> {
    let date = parse_time(text).or_else(|| parse_time(&format!("{text}T00:00:00Z"))).filter(|it| it % DAY_MS == 0);
    date.ok_or_else(|| invalid(format!("<Date> must be a midnight of UTC, such as 2030-01-31T00:00:00Z, not {text:?}")))
}

/// The rule, and whether it is enabled.
fn rule(element: &Element) -> Result<(LifecycleRule, bool)> {
    if element.children.iter().any(|it| it.name.ends_with("Transition")) {
        let actions = ACTIONS.replace(' ', ", ");
        return Err(invalid(format!(
            "Transitions are not supported, since all storage classes are alike. A rule takes {actions}"
        )));
    }
    let status = element
        .only(&format!("ID Status Prefix Filter {ACTIONS}"))?
        .choice("Status", &[("Enabled", true), ("Disabled", false)])?;
    let mut rule = LifecycleRule { id: element.word_of("ID")?.unwrap_or_default().to_owned(), ..filter(element)? };
    if let Some(it) = element.child("Expiration")? {
        rule.days = days(it.only("Days Date ExpiredObjectDeleteMarker")?, "Days")?;
        rule.date_unix_ms = it.word_of("Date")?.map(midnight).transpose()?;
        rule.lone_markers = it.flag("ExpiredObjectDeleteMarker")?;
    }
    if let Some(it) = element.child("NoncurrentVersionExpiration")? {
        let keep = count(it.only("NoncurrentDays NewerNoncurrentVersions")?, "NewerNoncurrentVersions", KEPT_VERSIONS)?;
        // MinIO takes a number of versions alone, for those beyond it to go at once.
        rule.noncurrent_days =
            Some(days(it, "NoncurrentDays")?.or(keep.map(|_| 0)).ok_or_else(|| it.lacks("NoncurrentDays"))?);
        rule.keep_versions = keep.unwrap_or(0);
    }
    if let Some(it) = element.child("AbortIncompleteMultipartUpload")? {
        let name = "DaysAfterInitiation";
        rule.upload_days = Some(days(it.only(name)?, name)?.ok_or_else(|| it.lacks(name))?);
    }
    let has_sizes = rule.larger_than.or(rule.smaller_than).is_some();
    if rule.id.chars().count() > ID_CHARACTERS {
        Err(invalid(format!("<ID> can be at most {ID_CHARACTERS} characters")))
    } else if rule.days.is_some() && rule.date_unix_ms.is_some() {
        Err(malformed("<Expiration> takes <Days> or <Date>, and not both"))
    } else if (rule.lone_markers || rule.upload_days.is_some()) && (has_sizes || !rule.tags.is_empty()) {
        Err(invalid(
            "Delete markers and unfinished uploads can be chosen only by prefix; give them a rule of their own",
        ))
    } else if !element
        .children
        .iter()
        .any(|it| ACTIONS.split(' ').any(|name| name == it.name) && !it.children.is_empty())
    {
        Err(invalid(format!("It does nothing; it needs one of {}", ACTIONS.replace(' ', ", "))))
    } else {
        Ok((rule, status.ok_or_else(|| element.lacks("Status"))?))
    }
}

/// Every part must hold, whether or not its author has put them in `<And>`.
fn filter(rule: &Element) -> Result<LifecycleRule> {
    let outer = rule.child("Filter")?.map(|it| it.only(&format!("{FILTERS} And"))).transpose()?;
    let inner = outer.map(|it| it.child("And")).transpose()?.flatten().map(|it| it.only(FILTERS)).transpose()?;
    let parts = rule.all("Prefix").chain(outer.into_iter().chain(inner).flat_map(|it| &it.children));
    let all = Element::new("Filter").with(parts.cloned());
    let mut prefixes = all.all("Prefix").map(Element::text).collect::<Result<BTreeSet<_>>>()?;
    prefixes.remove("");
    let larger_than = all.number("ObjectSizeGreaterThan")?;
    let smaller_than = all.number("ObjectSizeLessThan")?;
    if prefixes.len() > 1 || prefixes.iter().any(|it| it.len() > KEY_BYTES) {
        return Err(invalid(format!("It can have one prefix, of at most {KEY_BYTES} bytes")));
    } else if smaller_than.is_some_and(|most| most <= larger_than.unwrap_or(0)) {
        return Err(invalid("<ObjectSizeLessThan> must be above <ObjectSizeGreaterThan>, and above 0"));
    }
    let prefix = prefixes.pop_first().unwrap_or_default().to_owned();
    let tags = tags::collect(all.all("Tag"), OBJECT_TAGS)?;
    Ok(LifecycleRule { prefix, tags, larger_than, smaller_than, ..LifecycleRule::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXPIRE: &str = "<Status>Enabled</Status><Expiration><Days>3</Days></Expiration>";

    fn document(rule: &str) -> String {
        format!("<LifecycleConfiguration><Rule><ID>r</ID>{rule}</Rule></LifecycleConfiguration>")
    }

    #[test]
    fn a_rule_as_people_type_it_reads_like_a_clean_one() {
        let clean = document(&format!(
            "<Filter><And><Prefix>a&amp;b/</Prefix><ObjectSizeLessThan>9</ObjectSizeLessThan></And></Filter>{EXPIRE}"
        ));
        let expected = parse(clean.as_bytes()).unwrap().rules;
        assert_eq!((&*expected[0].prefix, expected[0].smaller_than, expected[0].days), ("a&b/", Some(9), Some(3)));
        let spaced = clean
            .replace("><", ">\r\n  <!-- why -->\r\n  <")
            .replace(">3<", ">\n 3 \n<")
            .replace(">Enabled<", "> Enabled <");
        let wide: Vec<u8> = format!("\u{feff}<?xml version='1.0' encoding='UTF-16'?>{spaced}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let texts = [
            spaced,
            clean.replace("a&amp;b/", "<![CDATA[a&b]]>&#47;"),
            clean.replace("<And>", "").replace("</And>", ""),
        ];
        for typed in texts.map(String::into_bytes).into_iter().chain([wide]) {
            let read = parse(&typed).unwrap();
            assert_eq!([read.rules, parse(read.xml.as_bytes()).unwrap().rules], [expected.clone(), expected.clone()]);
        }
    }

    #[test]
    fn a_rule_that_could_expire_more_than_was_meant_is_refused_with_its_cause() {
        let tag = "<Tag><Key>k</Key><Value>v</Value></Tag>";
        for (rule, cause) in [
            (format!("<Filter>logs/</Filter>{EXPIRE}"), "<Filter> has text"),
            (format!("<Filter><prefix>logs/</prefix></Filter>{EXPIRE}"), "takes only Prefix"),
            (format!("<Filter><Prefix>{tag}</Prefix></Filter>{EXPIRE}"), "takes text"),
            (format!("<Prefix>\n  logs/\n</Prefix>{EXPIRE}"), "on one line"),
            (format!("<Prefix>a</Prefix><Filter><Prefix>b</Prefix></Filter>{EXPIRE}"), "one prefix"),
            (format!("{tag}{EXPIRE}"), "<Rule> has <Tag>"),
            (format!("<Prefix>a&b</Prefix>{EXPIRE}"), "line 1"),
            (format!("{EXPIRE}<Transition><Days>1</Days></Transition>"), "Transitions are not supported"),
            (format!("{EXPIRE}<Expiration><Days>1</Days></Expiration>"), "twice"),
            (EXPIRE.replace('3', "0"), "from 1 to"),
            (EXPIRE.replace('3', "3.5"), "whole number"),
            (EXPIRE.replace("Enabled", "on"), "Enabled or Disabled"),
            (EXPIRE.replace("<Days>3</Days>", "<Date>2030-01-01T12:00:00Z</Date>"), "midnight"),
            (EXPIRE.replace("<Days>3</Days>", ""), "does nothing"),
            (
                format!(
                    "<Filter>{tag}</Filter>{}",
                    EXPIRE.replace("<Days>3</Days>", "<ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker>")
                ),
                "only by prefix",
            ),
            ("<a>".repeat(100_000), "too deeply"),
        ] {
            let error = parse(document(&rule).as_bytes()).expect_err(&rule);
            assert!(error.message.contains(cause), "{error}");
        }
    }
}
