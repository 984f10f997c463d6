//! A bucket's policy, in the language of AWS. Whatever would not be enforced is refused when it is parsed.

use wildmatch::WildMatch;

use crate::policy::action::{Action, Target};
use crate::policy::condition::{Condition, Facts, Verdict};
use crate::policy::json::{Json, Parsed};

const POLICY_BYTES: usize = 20 << 10;
const ARN: &str = "arn:aws:s3:::";
const VERSIONS: [&str; 2] = ["2012-10-17", "2008-10-17"];

#[derive(Debug)]
pub(crate) struct Policy(Vec<Statement>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Allow,
    Deny,
}

/// What a statement lists, or with `NotPrincipal` and its kin, all but that.
#[derive(Debug)]
struct Choice<T> {
    listed: Vec<T>,
    inverted: bool,
}

#[derive(Debug)]
struct Statement {
    effect: Effect,
    /// The ids of keys. `None` is anyone.
    principals: Choice<Option<String>>,
    actions: Vec<Action>,
    /// For `BUCKET` and `BUCKET/KEY`.
    resources: Choice<WildMatch>,
    conditions: Vec<Condition>,
}

impl<T> Choice<T> {
    /// From the element `name` and its `Not` form, of which a statement has exactly one.
    fn parse(name: &str, given: [Option<&Json>; 2], read: impl Fn(&Json) -> Parsed<Vec<T>>) -> Parsed<Self> {
        match given {
            [Some(it), None] | [None, Some(it)] => Ok(Self { listed: read(it)?, inverted: given[0].is_none() }),
            _ => Err(format!("it needs either {name} or Not{name}")),
        }
    }

    fn has(&self, matches: impl Fn(&T) -> bool) -> bool {
        self.listed.iter().any(matches) != self.inverted
    }
}

fn principals(json: &Json) -> Parsed<Vec<Option<String>>> {
    let names = match json {
        Json::Fields(_) => json.fields("Principal", ["AWS"])?[0].ok_or("Principal is empty")?,
        _ => json,
    };
    let read = |name: &str| match name.trim() {
        "*" => Ok(None),
        name => match name.strip_prefix("arn:aws:iam::").map(|rest| rest.split_once(":user/")) {
            None => Ok(Some(name.to_owned())),
            Some(Some((_, id))) => Ok(Some(id.to_owned())),
            Some(None) => {
                Err(format!("the principal {name:?} is not \"*\", an access key's id, or arn:aws:iam:::user/ID"))
            }
        },
    };
    names.texts("Principal")?.into_iter().map(read).collect()
}

/// The actions that one name, which may have wildcards, stands for.
fn actions(name: &str) -> Parsed<Vec<Action>> {
    let pattern = WildMatch::new_case_insensitive(name.trim());
    let actions: Vec<_> = Action::ALL.iter().copied().filter(|it| pattern.matches(&it.to_string())).collect();
    let all = || Action::ALL.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    if actions.is_empty() {
        Err(format!("{name:?} matches none of the actions, which are {}", all()))
    } else {
        Ok(actions)
    }
}

/// A resource's pattern, and whether it can match the bucket and its objects.
fn resource(name: &str, bucket: &str) -> Parsed<(WildMatch, [bool; 2])> {
    let path = name.trim().strip_prefix(ARN).or(Some("*").filter(|it| *it == name.trim())).unwrap_or_default();
    let is_bucket = |pattern: &str| WildMatch::new(pattern).matches(bucket);
    // A star in the bucket's part can reach on into the key.
    let reaches_keys = path.match_indices(['*', '/']).any(|(at, it)| is_bucket(&path[..at + usize::from(it == "*")]));
    if path.contains("${") {
        Err(format!("the resource {name:?} has a policy variable, and those are not supported"))
    } else if !is_bucket(path) && !reaches_keys {
        Err(format!("the resource {name:?} is not in this bucket; write {ARN}{bucket} or {ARN}{bucket}/*"))
    } else {
        Ok((WildMatch::new(path), [is_bucket(path), reaches_keys && path != format!("{bucket}/")]))
    }
}

impl Statement {
    fn parse(json: &Json, bucket: &str) -> Parsed<Self> {
        let names = [
            "Sid",
            "Effect",
            "Principal",
            "NotPrincipal",
            "Action",
            "NotAction",
            "Resource",
            "NotResource",
            "Condition",
        ];
        let [_, effect, principal, not_principal, action, not_action, resource_json, not_resource, condition] =
            json.fields("it", names)?;
        let effect = match effect {
            Some(Json::Text(it)) if it.trim().eq_ignore_ascii_case("Allow") => Effect::Allow,
            Some(Json::Text(it)) if it.trim().eq_ignore_ascii_case("Deny") => Effect::Deny,
            _ => return Err("its Effect must be Allow or Deny".into()),
        };
        let principals = Choice::parse("Principal", [principal, not_principal], principals)?;
        if principals.inverted && effect == Effect::Allow {
            return Err("NotPrincipal goes only with Deny".into());
        }
        let named =
            Choice::parse("Action", [action, not_action], |it| it.texts("Action")?.into_iter().map(actions).collect())?;
        let read = |it: &Json| it.texts("Resource")?.into_iter().map(|name| resource(name, bucket)).collect();
        let resources: Choice<_> = Choice::parse("Resource", [resource_json, not_resource], read)?;
        let conditions = condition.map(Condition::parse_all).transpose()?.unwrap_or_default();

        let can_be = |action: &Action| effect == Effect::Deny || action.target() != Target::Settings;
        let actions: Vec<_> = Action::ALL.iter().copied().filter(|it| named.has(|some| some.contains(it))).collect();
        // Each name must have some effect, though a wildcard need not have it on all that it matches.
        for some in if named.inverted { std::slice::from_ref(&actions) } else { &named.listed } {
            let first = some.first().ok_or("NotAction leaves no action")?;
            let fits = |it: &Action| {
                resources.inverted || resources.has(|(_, kinds)| kinds[usize::from(it.target() == Target::Object)])
            };
            let mut left: Vec<_> = some.iter().copied().filter(|it| can_be(it) && fits(it)).collect();
            if !some.iter().any(can_be) {
                return Err(format!(
                    "{first} cannot be allowed by a policy: only a key with admin access changes a bucket"
                ));
            } else if left.is_empty() {
                let wanted = if first.target() == Target::Object { "/*" } else { "" };
                return Err(format!(
                    "{first} applies to none of its resources; it needs one such as {ARN}{bucket}{wanted}"
                ));
            }
            for condition in &conditions {
                if !left.iter().any(|it| condition.applies_to(*it)) {
                    return Err(format!("the condition on {} does not apply to {}", condition.name(), left[0]));
                }
                left.retain(|it| condition.applies_to(*it) || condition.holds_elsewhere());
            }
        }
        let resources =
            Choice { listed: resources.listed.into_iter().map(|it| it.0).collect(), inverted: resources.inverted };
        Ok(Self { effect, principals, actions: actions.into_iter().filter(can_be).collect(), resources, conditions })
    }

    fn concerns(&self, key_id: Option<&str>, action: Action) -> bool {
        self.actions.contains(&action) && self.principals.has(|it| it.is_none() || it.as_deref() == key_id)
    }

    fn is_open(&self) -> bool {
        self.effect == Effect::Allow && self.principals.has(Option::is_none)
    }

    /// Whether it lets in callers whom it does not name, if only from some network.
    fn admits_strangers(&self) -> bool {
        self.is_open() && !self.conditions.iter().any(Condition::names_callers)
    }

    fn is_public(&self) -> bool {
        self.is_open() && !self.conditions.iter().any(Condition::narrows_callers)
    }
}

impl Policy {
    pub(crate) fn parse(text: &str, bucket: &str) -> Parsed<Self> {
        if text.len() > POLICY_BYTES {
            return Err(format!("the policy is {} bytes long, and the limit is {POLICY_BYTES}", text.len()));
        }
        let json: Json = serde_json::from_str(text).map_err(|error| format!("the policy is not JSON: {error}"))?;
        let [version, _, statements] = json.fields("the policy", ["Version", "Id", "Statement"])?;
        if version.is_some_and(|it| !matches!(it, Json::Text(it) if VERSIONS.contains(&it.trim()))) {
            return Err(format!("the policy's Version must be {}", VERSIONS.join(" or ")));
        }
        let statements = statements.map(Json::each).filter(|it| !it.is_empty()).ok_or("the policy has no Statement")?;
        let read = |(json, number)| Statement::parse(json, bucket).map_err(|why| format!("statement {number}: {why}"));
        statements.iter().zip(1..).map(read).collect::<Parsed<_>>().map(Self)
    }

    /// The number of the first statement with this `effect` on a request, from 1. With `named_only`, an Allow
    /// counts only for the keys that it names.
    pub(crate) fn find(&self, effect: Effect, action: Action, facts: &Facts<'_>, named_only: bool) -> Option<usize> {
        let path = match action.target() {
            Target::Object => format!("{}/{}", facts.ask.bucket, facts.ask.key),
            _ => facts.ask.bucket.to_owned(),
        };
        let holds = |it: &Condition| match it.judge(action, facts) {
            Verdict::Holds => true,
            Verdict::Fails => false,
            Verdict::Unsure => effect == Effect::Deny,
            Verdict::Settled => effect == Effect::Allow,
        };
        let applies = |it: &Statement| {
            it.effect == effect
                && it.concerns(facts.key_id, action)
                && !(named_only && it.admits_strangers())
                && it.resources.has(|pattern| pattern.matches(&path))
                && it.conditions.iter().all(holds)
        };
        self.0.iter().position(applies).map(|index| index + 1)
    }

    /// Whether it allows `action` to this caller on some resource, under some conditions.
    pub(crate) fn may_allow(&self, key_id: Option<&str>, action: Action) -> bool {
        self.0.iter().any(|it| it.effect == Effect::Allow && it.concerns(key_id, action))
    }

    /// Those that it may allow to a caller without a key. `named_only` is as for [`Self::find`].
    pub(crate) fn open_actions(&self, named_only: bool) -> impl Iterator<Item = Action> {
        let counts = move |it: &&Statement| it.is_open() && !named_only;
        Action::ALL
            .iter()
            .copied()
            .filter(move |action| self.0.iter().filter(counts).any(|it| it.actions.contains(action)))
    }

    pub(crate) fn is_public(&self) -> bool {
        self.0.iter().any(Statement::is_public)
    }

    /// Whether the tags that an object has can decide `action`.
    pub(crate) fn reads_tags(&self, action: Action) -> bool {
        let reads = |it: &Condition| it.reads_existing_tag() && it.applies_to(action);
        self.0.iter().any(|it| it.actions.contains(&action) && it.conditions.iter().any(reads))
    }

    pub(crate) fn key_ids(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|it| &it.principals.listed).filter_map(Option::as_deref)
    }
}
