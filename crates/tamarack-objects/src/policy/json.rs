//! JSON as policies have it. Unlike `serde_json`'s own value, it drops nothing when a name is given twice.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// Why a policy is refused, for its author.
pub(super) type Parsed<T> = Result<T, String>;

#[derive(Debug)]
pub(super) enum Json {
    /// Also a number or a boolean, which mean the same with quotes as without.
    Text(String),
    List(Vec<Json>),
    Fields(Vec<(String, Json)>),
}

impl Json {
    /// One value, or each of a list.
    pub(super) fn each(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { std::slice::from_ref(self) }
    }

    /// The same, where there must be some and each must be text. `what` names the element.
    pub(super) fn texts(&self, what: &str) -> Parsed<Vec<&str>> {
        let texts = self.each().iter().map(|it| if let Self::Text(text) = it { Some(&**text) } else { None });
        let texts = texts.collect::<Option<Vec<_>>>().filter(|it| !it.is_empty());
        texts.ok_or_else(|| format!("{what} must be a string, or a list of one or more"))
    }

    pub(super) fn pairs(&self, what: &str) -> Parsed<&[(String, Self)]> {
        if let Self::Fields(pairs) = self { Ok(pairs) } else { Err(format!("{what} must be an object, in {{ }}")) }
    }

    /// The value of each of `names`, in any case. It may have no other, and none twice.
    pub(super) fn fields<const N: usize>(&self, what: &str, names: [&str; N]) -> Parsed<[Option<&Self>; N]> {
        let mut values = [None; N];
        for (name, value) in self.pairs(what)? {
            let index = names.iter().position(|it| it.eq_ignore_ascii_case(name.trim()));
            let index = index.ok_or_else(|| format!("{what} has {name:?}, and takes only {}", names.join(", ")))?;
            if values[index].replace(value).is_some() {
                return Err(format!("{what} has {name:?} twice"));
            }
        }
        Ok(values)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

macro_rules! as_text {
    ($($visit:ident: $type:ty),*) => {$(
        fn $visit<E>(self, value: $type) -> Result<Json, E> {
            Ok(Json::Text(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for Reader {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, a list or an object")
    }

    as_text!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| pairs.next_entry().transpose()).collect::<Result<_, _>>().map(Json::Fields)
    }
}
