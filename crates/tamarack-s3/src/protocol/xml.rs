//! XML as a small tree.
//!
//! People write some of these documents by hand, so each error names its cause. Stray text in them is refused, and CDATA
//! is read: a lifecycle rule whose prefix is passed over would expire a whole bucket.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;

use quick_xml::Reader;
use quick_xml::escape::{escape, resolve_xml_entity};
use quick_xml::events::Event;

use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::etag;

const DEPTH: usize = 8;
/// Enough for 10,000 parts, each with its number, its ETag and a checksum, and several left empty.
const ELEMENTS: usize = 100_000;
/// No setting has more rules or tags than this.
const SETTING_ITEMS: usize = 2000;
pub(crate) const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const NAMESPACE: &str = r#" xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#;

#[derive(Debug, Clone, Default)]
pub(crate) struct Element {
    pub(crate) name: Cow<'static, str>,
    /// As they are written, each after a space. Those of a request mean nothing, and are not kept.
    pub(crate) attributes: &'static str,
    text: String,
    /// Whether its text is written between quotes.
    is_quoted: bool,
    pub(crate) children: Vec<Element>,
}

pub(crate) fn malformed(why: impl Display) -> Error {
    s3_error!(MalformedXML, "{why}.")
}

/// A request's body, however an editor has saved it.
pub(crate) fn decode(body: &[u8]) -> Result<String> {
    tamarack_host::text::decode(body).map_err(|why| s3_error!(InvalidArgument, "The document cannot be read: {why}."))
}

/// A kind of document that is one long list, which a program has written.
pub(crate) struct List {
    /// As for [`Element::parse`].
    pub(crate) roots: &'static str,
    /// What its items are called in an error.
    pub(crate) what: &'static str,
    pub(crate) most_items: usize,
}

impl List {
    pub(crate) fn parse(&self, body: &[u8]) -> Result<Element> {
        // No other encoding is taken, since a key that is misread is another key.
        let text = str::from_utf8(body).map_err(|_| malformed("The document is not UTF-8"))?;
        // A list of keys also has <Quiet>.
        let root = Element::read(text.trim_start_matches('\u{feff}'), self.roots, self.most_items + 1)?;
        if root.children.iter().filter(|it| it.name != "Quiet").count() > self.most_items {
            return Err(malformed(format!("The request can list at most {} {}", self.most_items, self.what)));
        }
        Ok(root)
    }
}

impl Element {
    pub(crate) fn new(name: impl Into<Cow<'static, str>>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub(crate) fn with_text(name: &'static str, text: impl Display) -> Self {
        Self { text: text.to_string(), ..Self::new(name) }
    }

    /// A document whose root is one of `roots`, which are separated by spaces. It gets the first of those names. The others
    /// are what some SDKs call it, and S3 takes them.
    pub(crate) fn parse(body: &[u8], roots: &str) -> Result<Self> {
        Self::read(&decode(body)?, roots, SETTING_ITEMS)
    }

    /// It stops as soon as the root has over `most_items` children.
    fn read(text: &str, roots: &str, most_items: usize) -> Result<Self> {
        let mut reader = Reader::from_str(text);
        // The elements that have begun and not ended, inside one that stands for the document.
        let mut open = vec![Self::default()];
        let mut elements = 0;
        let root = roots.split(' ').next().unwrap_or(roots);
        reader.config_mut().expand_empty_elements = true;
        loop {
            let before = &text.as_bytes()[..(reader.buffer_position() as usize).min(text.len())];
            let broken = |why: &dyn Display| {
                malformed(format!("The XML is broken at line {}: {why}", before.split(|it| *it == b'\n').count()))
            };
            let more = match reader.read_event().map_err(|error| broken(&error))? {
                Event::Start(_) if open.len() > DEPTH => return Err(broken(&"it is nested too deeply")),
                Event::Start(_)
                    if elements == ELEMENTS || (open.len() == 2 && open[1].children.len() == most_items) =>
                {
                    return Err(malformed(format!("<{root}> has more elements than its limit allows")));
                }
                Event::Start(tag) => {
                    elements += 1;
                    open.push(Self::new(String::from_utf8_lossy(tag.local_name().as_ref()).into_owned()));
                    continue;
                }
                Event::End(_) => {
                    let closed = open.pop();
                    open.last_mut().ok_or_else(|| broken(&"nothing is open"))?.children.extend(closed);
                    continue;
                }
                Event::Text(it) => String::from_utf8_lossy(&it).into_owned(),
                Event::CData(it) => String::from_utf8_lossy(&it).into_owned(),
                Event::GeneralRef(it) => match it.resolve_char_ref().map_err(|error| broken(&error))? {
                    Some(character) => character.into(),
                    None => resolve_xml_entity(&String::from_utf8_lossy(&it))
                        .ok_or_else(|| broken(&"write & as &amp;"))?
                        .into(),
                },
                Event::Eof if open.len() > 1 => return Err(broken(&"it ends before its elements are closed")),
                Event::Eof => break,
                _ => continue,
            };
            open.last_mut().into_iter().for_each(|it| it.text += &more);
        }
        match open.pop().filter(|it| it.text.trim().is_empty()).map(|it| <[Self; 1]>::try_from(it.children)) {
            Some(Ok([it])) if roots.split(' ').any(|name| name == it.name) => {
                Ok(Self { name: root.to_owned().into(), ..it })
            }
            _ => Err(malformed(format!("The document must be XML, and be one element <{root}>"))),
        }
    }

    /// Fails if it has an element that is not among `names`, which are separated by spaces.
    pub(crate) fn only_elements(&self, names: &str) -> Result<&Self> {
        match self.children.iter().find(|child| !names.split(' ').any(|name| name == child.name)) {
            Some(other) => Err(self.has_stray(&format!("<{}>", other.name), names)),
            None => Ok(self),
        }
    }

    /// The same, and it also fails if it has text.
    pub(crate) fn only(&self, names: &str) -> Result<&Self> {
        self.only_elements(names)?;
        if self.text.trim().is_empty() { Ok(self) } else { Err(self.has_stray("text", names)) }
    }

    fn has_stray(&self, stray: &str, names: &str) -> Error {
        malformed(format!("<{}> has {stray}, and takes only {}", self.name, names.replace(' ', ", ")))
    }

    pub(crate) fn all(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |it| it.name == name)
    }

    pub(crate) fn child(&self, name: &str) -> Result<Option<&Self>> {
        match self.all(name).nth(1) {
            Some(_) => Err(malformed(format!("<{}> has <{name}> twice", self.name))),
            None => Ok(self.all(name).next()),
        }
    }

    /// Its own text, exactly. Since that may begin with a space, one that begins on a new line could be meant in two ways.
    pub(crate) fn text(&self) -> Result<&str> {
        match self.word()? {
            _ if self.text.starts_with('\n') => {
                Err(malformed(format!("Write <{}> and its text on one line", self.name)))
            }
            _ => Ok(&self.text),
        }
    }

    /// Its text, without the space around it.
    pub(crate) fn word(&self) -> Result<&str> {
        let has_elements = || malformed(format!("<{}> takes text, and no elements", self.name));
        self.children.is_empty().then(|| self.text.trim()).ok_or_else(has_elements)
    }

    pub(crate) fn text_of(&self, name: &str) -> Result<Option<&str>> {
        self.child(name)?.map(Self::text).transpose()
    }

    /// The same for a document that a program has written, in which any text is meant as it is.
    pub(crate) fn exact_text_of(&self, name: &str) -> Result<Option<&str>> {
        self.child(name)?.map(|child| child.word().map(|_| &*child.text)).transpose()
    }

    /// That of its child `<ETag>`, without quotes.
    pub(crate) fn etag(&self) -> Result<Option<&str>> {
        let unquote =
            |text| etag::of_document(text).ok_or_else(|| malformed("<ETag> has a character that no ETag may"));
        self.exact_text_of("ETag")?.map(unquote).transpose()
    }

    pub(crate) fn word_of(&self, name: &str) -> Result<Option<&str>> {
        self.child(name)?.map(Self::word).transpose()
    }

    pub(crate) fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse =
            |word: &str| word.parse().map_err(|_| malformed(format!("<{name}> must be a whole number, not {word:?}")));
        self.word_of(name)?.map(parse).transpose()
    }

    /// The value that goes with the child's word.
    pub(crate) fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.word_of(name)?.map(|word| choose(name, word, choices).map_err(malformed)).transpose()
    }

    pub(crate) fn flag(&self, name: &str) -> Result<bool> {
        let word = self.word_of(name)?.unwrap_or("false").to_ascii_lowercase();
        choose(name, &word, &[("true", true), ("false", false)]).map_err(malformed)
    }

    pub(crate) fn lacks(&self, name: &str) -> Error {
        malformed(format!("<{}> needs <{name}>", self.name))
    }

    pub(crate) fn with(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    pub(crate) fn leaf(mut self, name: &'static str, text: impl Display) -> Self {
        self.children.push(Self::with_text(name, text));
        self
    }

    /// The same, with the text between quotes that are not escaped.
    pub(crate) fn quoted(self, name: &'static str, text: String) -> Self {
        self.with([Self { text, is_quoted: true, ..Self::new(name) }])
    }

    pub(crate) fn maybe(self, name: &'static str, text: Option<impl Display>) -> Self {
        self.with(text.map(|text| Self::with_text(name, text)))
    }

    /// Trims each text but those of `exact` elements, so that any client can read what a person has typed.
    pub(crate) fn tidy(&mut self, exact: &[&str]) {
        if !exact.contains(&&*self.name) {
            self.text = self.text.trim().to_owned();
        }
        self.children.iter_mut().for_each(|it| it.tidy(exact));
    }

    pub(crate) fn to_document(&self) -> String {
        self.document(NAMESPACE)
    }

    /// The same without S3's namespace.
    pub(crate) fn to_plain_document(&self) -> String {
        self.document("")
    }

    fn document(&self, attributes: &str) -> String {
        let mut xml = String::from(DECLARATION);
        self.write(&mut xml, attributes);
        xml
    }

    fn write(&self, xml: &mut String, attributes: &str) {
        let name = &*self.name;
        xml.push('<');
        xml.push_str(name);
        xml.push_str(attributes);
        xml.push_str(if self.is_quoted { ">\"" } else { ">" });
        let text = escape(&self.text);
        // A parser would read a carriage return in a key as a line feed.
        if text.as_bytes().contains(&b'\r') {
            xml.push_str(&text.replace('\r', "&#13;"));
        } else {
            xml.push_str(&text);
        }
        for child in &self.children {
            child.write(xml, child.attributes);
        }
        xml.push_str(if self.is_quoted { "\"</" } else { "</" });
        xml.push_str(name);
        xml.push('>');
    }
}

/// The value that goes with `word`, or else a message that names the choices.
pub(crate) fn choose<T: Copy>(name: &str, word: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let words = || choices.iter().map(|it| it.0).collect::<Vec<_>>().join(" or ");
    choices
        .iter()
        .find(|it| it.0 == word)
        .map(|it| it.1)
        .ok_or_else(|| format!("{name} must be {}, not {word:?}", words()))
}

/// The word that goes with `value`.
pub(crate) fn word_for<T: PartialEq>(value: T, choices: &[(&'static str, T)]) -> Option<&'static str> {
    choices.iter().find(|it| it.1 == value).map(|it| it.0)
}
