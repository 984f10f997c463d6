//! The document of a bucket's CORS rules. [`cors`](crate::response::cors) applies them.

use http::StatusCode;
use tamarack_rpc::store::{Cors, CorsRule};

use crate::operations::call::Call;
use crate::operations::settings::change::configure;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::xml::{Element, choose, malformed};
use crate::response::{self, Response};

const RULES: usize = 100;
const METHODS: [(&str, ()); 5] = [("GET", ()), ("HEAD", ()), ("PUT", ()), ("POST", ()), ("DELETE", ())];

pub(crate) async fn get(call: &Call<'_>) -> Result<Response> {
    let stored = call.configuration().await?.settings.cors;
    stored
        .map(|it| response::xml(it.xml))
        .ok_or_else(|| s3_error!(NoSuchCORSConfiguration, "The bucket has no CORS rules."))
}

pub(crate) async fn put(call: &Call<'_>) -> Result<Response> {
    let cors = parse(call.document)?;
    configure(call, StatusCode::OK, &|it| it.settings.cors = Some(cors.clone())).await
}

pub(crate) async fn delete(call: &Call<'_>) -> Result<Response> {
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.cors = None).await
}

fn parse(body: &[u8]) -> Result<Cors> {
    let mut root = Element::parse(body, "CORSConfiguration")?;
    if !(1..=RULES).contains(&root.only("CORSRule")?.children.len()) {
        return Err(malformed(format!("There must be 1 to {RULES} CORS rules")));
    }
    let rules = root.children.iter().map(rule).collect::<Result<_>>()?;
    root.tidy(&[]);
    Ok(Cors { rules, xml: root.to_document() })
}

fn rule(rule: &Element) -> Result<CorsRule> {
    rule.only("ID AllowedOrigin AllowedMethod AllowedHeader ExposeHeader MaxAgeSeconds")?;
    let words = |name: &str, stars: usize| -> Result<Vec<String>> {
        let check = |word: &str| match word.bytes().all(|it| it.is_ascii_graphic() && it != b',') {
            true if !word.is_empty() && word.matches('*').count() <= stars => Ok(word.to_owned()),
            _ => Err(s3_error!(
                InvalidRequest,
                "Each <{name}> takes one value in ASCII, with at most {stars} *, not {word:?}."
            )),
        };
        rule.all(name).map(|it| check(it.word()?)).collect()
    };
    // A browser sends its origin without the slash that an address bar shows.
    let origins: Vec<_> = words("AllowedOrigin", 1)?.iter().map(|it| it.trim_end_matches('/').to_owned()).collect();
    let methods: Vec<_> = words("AllowedMethod", 1)?.iter().map(|it| it.to_ascii_uppercase()).collect();
    for method in &methods {
        choose("AllowedMethod", method, &METHODS).map_err(|why| s3_error!(InvalidRequest, "{why}."))?;
    }
    if let Some(origin) = origins.iter().find(|it| it.split_once("://").is_some_and(|(_, rest)| rest.contains('/'))) {
        return Err(s3_error!(InvalidRequest, "An origin has no path, so {origin:?} would match none."));
    } else if origins.is_empty() || methods.is_empty() {
        return Err(rule.lacks(if origins.is_empty() { "AllowedOrigin" } else { "AllowedMethod" }));
    }
    Ok(CorsRule {
        origins,
        methods,
        headers: words("AllowedHeader", 1)?,
        exposed_headers: words("ExposeHeader", 1)?,
        max_age_seconds: rule.number("MaxAgeSeconds")?,
    })
}
