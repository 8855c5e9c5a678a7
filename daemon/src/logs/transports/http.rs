//! POSTs batches of JSON lines, or for chat and push services one filled-in template at a time.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use ureq::Agent;
use ureq::http::header::{AUTHORIZATION, CONTENT_TYPE};
use ureq::http::{HeaderMap, HeaderName, HeaderValue};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};

use super::record::Layout;
use super::{Context, Pace, Receipt, Record, Sink, TIMEOUT, Target};
use crate::support::tls::tls_provider;

/// Many servers take no more than 1 MiB.
const LARGEST_BODY: usize = 512 << 10;
const FIELDS: [&str; 9] =
    ["time", "host", "app", "id", "instance", "pid", "source", "level", "message"];

struct Http {
    url: String,
    headers: HeaderMap,
    template: Option<(Template, Escape)>,
    extra_roots: Vec<Certificate<'static>>,
    /// Made on the transport's own thread, as it reads the system's certificates.
    agent: Option<Agent>,
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    let mut headers = HeaderMap::new();
    let login = target
        .login()?
        .map(|(user, password)| BASE64_STANDARD.encode(format!("{user}:{password}")));
    let login = login.map(|login| format!("{AUTHORIZATION}: Basic {login}"));
    for header in [target.all("header"), target.all("headers"), Vec::from_iter(login)].concat() {
        let parse = |(name, value): (&str, &str)| {
            Some((
                name.trim().parse::<HeaderName>().ok()?,
                HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
            ))
        };
        let (name, value) = header
            .split_once(':')
            .and_then(parse)
            .ok_or("header: expected \"Name: value\" on one line")?;
        headers.try_append(name, value).map_err(|fault| format!("header: {fault}"))?;
    }

    let template = target.text("template").map(|text| Template::parse(&text)).transpose()?;
    let content_type =
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(match &template {
            None => "application/x-ndjson",
            Some(template) if template.is_json() => "application/json",
            Some(_) => "text/plain; charset=utf-8",
        }));
    let content_type = content_type.to_str().unwrap_or_default().to_ascii_lowercase();
    let template = template.map(|template| {
        let escape = match content_type {
            _ if content_type.contains("x-www-form-urlencoded") => Escape::Form,
            _ if content_type.contains("json") || template.is_json() => Escape::Json,
            _ => Escape::None,
        };
        (template, escape)
    });

    let certificate =
        |item| if let Ok(PemItem::Certificate(found)) = item { Some(found) } else { None };
    let extra_roots = match target
        .extra_roots()?
        .map(|pem| Vec::from_iter(parse_pem(&pem).filter_map(certificate)))
    {
        Some(roots) if roots.is_empty() => return Err("ca: the file holds no certificate".into()),
        roots => roots.unwrap_or_default(),
    };

    let mut url = target.url()?;
    let _ = (url.set_username(""), url.set_password(None));
    let query: Vec<String> =
        url.query().map(str::to_owned).into_iter().chain(target.rest_of_query()).collect();
    url.set_query(Some(query.join("&").as_str()).filter(|query| !query.is_empty()));
    Ok(Box::new(Http { url: url.into(), headers, template, extra_roots, agent: None }))
}

impl Sink for Http {
    fn deliver(&mut self, batch: &[Record], _: &Context) -> Result<Receipt, String> {
        let (mut body, mut count) = (String::new(), 0);
        for record in batch {
            count += 1;
            match &self.template {
                Some((template, escape)) => body = template.fill(record, *escape),
                None => body += &record.line(Layout::Json),
            }
            if self.template.is_some() || body.len() > LARGEST_BODY {
                break;
            }
        }

        let agent = self.agent.get_or_insert_with(|| agent(&self.url, &self.extra_roots));
        let mut request = agent.post(&self.url);
        request.headers_mut().into_iter().for_each(|headers| headers.clone_from(&self.headers));
        let mut response = request.send(&body).map_err(|error| error.to_string())?;
        // Reading to the end lets the connection be used again.
        let _ = response.body_mut().with_config().limit(64 << 10).read_to_vec();
        let fault = format!("it answered {}", response.status());
        match response.status().as_u16() {
            200..300 => Ok(Receipt::sent(count)),
            400 | 413 | 415 | 422 => Ok(Receipt::rejected(count, fault)),
            _ => Err(fault),
        }
    }

    fn pace(&self) -> Pace {
        match self.template {
            Some(_) => Pace { batch: 1, ..Pace::default() },
            None => Pace { linger: Duration::from_millis(250), ..Pace::default() },
        }
    }
}

fn agent(url: &str, extra_roots: &[Certificate<'static>]) -> Agent {
    let system = if url.starts_with("https") {
        rustls_native_certs::load_native_certs().certs
    } else {
        Vec::new()
    };
    let roots = system
        .iter()
        .map(|der| Certificate::from_der(der).to_owned())
        .chain(extra_roots.iter().cloned());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::Specific(Arc::new(roots.collect())))
        .unversioned_rustls_crypto_provider(tls_provider());
    // The headers go to the address given and nowhere else: not by a redirect, and not through a
    // proxy that happened to be in the environment of whoever started the daemon.
    Agent::config_builder()
        .tls_config(tls.build())
        .max_redirects(0)
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(TIMEOUT))
        .user_agent(concat!("pmr/", env!("CARGO_PKG_VERSION")))
        .build()
        .into()
}

#[derive(Clone, Copy)]
enum Escape {
    None,
    Json,
    Form,
}

/// Pieces of text, each followed by the field that it names, if any.
struct Template(Vec<(String, Option<&'static str>)>);

impl Template {
    fn parse(mut text: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while let Some((before, rest)) = text.split_once("{{") {
            let field =
                |(name, _): (&str, &str)| FIELDS.into_iter().find(|&field| field == name.trim());
            let Some((field, (_, after))) =
                rest.split_once("}}").and_then(|parts| Some((field(parts)?, parts)))
            else {
                return Err(format!(
                    "template: expected one of {} between {{{{ and }}}}",
                    FIELDS.join(", ")
                ));
            };
            pieces.push((before.to_owned(), Some(field)));
            text = after;
        }
        pieces.push((text.to_owned(), None));
        Ok(Self(pieces))
    }

    fn is_json(&self) -> bool {
        // A digit is at home both inside a string and in the place of a number.
        let sample = self.0.iter().map(|(text, _)| text.as_str()).collect::<Vec<_>>().join("0");
        serde_json::from_str::<Value>(&sample).is_ok_and(|json| !json.is_number())
    }

    fn fill(&self, record: &Record, escape: Escape) -> String {
        let mut fields = record.json();
        fields["message"] = record.whole_message().into();
        let value = |field: &str| match (&fields[field], escape) {
            (Value::String(text), Escape::None) => text.clone(),
            (Value::String(text), Escape::Form) => super::target::encode(text),
            (Value::String(_), Escape::Json) => {
                let quoted = fields[field].to_string();
                quoted[1..quoted.len() - 1].to_owned()
            }
            (Value::Null, Escape::None | Escape::Form) => String::new(),
            (other, _) => other.to_string(),
        };
        self.0
            .iter()
            .map(|(text, field)| text.clone() + &field.map(value).unwrap_or_default())
            .collect()
    }
}
