//! The sink for `http://` and `https://`.
//!
//! It posts batches of JSON lines. With the option `template`, which suits chat and push services,
//! it posts one filled-in template for each record.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use ureq::Agent;
use ureq::http::header::{AUTHORIZATION, CONTENT_TYPE};
use ureq::http::{HeaderMap, HeaderName, HeaderValue};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::record::{RecordFormat, TransportRecord};
use super::sink::{DELIVERY_TIMEOUT, Sink, SinkContext};
use super::target::{TransportTarget, UrlLogin, percent_encode};
use crate::support::tls::tls_provider;

/// No more records are added to a body that is over this size. Many servers accept only 1 MiB.
const MAX_BODY_BYTES: usize = 512 << 10;
const MAX_RESPONSE_BYTES: u64 = 64 << 10;
/// The fields of a record that a template can use.
const TEMPLATE_FIELDS: [&str; 9] =
    ["time", "host", "app", "id", "instance", "pid", "source", "level", "message"];

struct HttpSink {
    url: String,
    headers: HeaderMap,
    body: HttpBodyFormat,
    /// Certificates to trust in addition to the system's.
    extra_roots: Vec<Certificate<'static>>,
    /// Created at the first delivery, on the transport's thread, because it reads the system's
    /// certificates from disk.
    agent: Option<Agent>,
}

enum HttpBodyFormat {
    JsonLines,
    Template(BodyTemplate, FieldEscaping),
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let mut headers = take_headers(target)?;
    let template = match target.take_text("template") {
        Some(text) => Some(BodyTemplate::parse(&text)?),
        None => None,
    };

    let default_content_type = match &template {
        None => "application/x-ndjson",
        Some(template) if template.is_json() => "application/json",
        Some(_) => "text/plain; charset=utf-8",
    };
    let content_type =
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(default_content_type));
    let body = match template {
        Some(template) => {
            let escaping = FieldEscaping::choose(content_type, &template);
            HttpBodyFormat::Template(template, escaping)
        }
        None => HttpBodyFormat::JsonLines,
    };

    let extra_roots = take_extra_roots(target)?;
    let url = take_request_url(target)?;
    Ok(Box::new(HttpSink { url, headers, body, extra_roots, agent: None }))
}

/// Takes the options `header` and `headers`, and adds basic authentication if the URL has a login.
fn take_headers(target: &mut TransportTarget) -> Result<HeaderMap, String> {
    let login = target.login()?;
    let mut lines = target.take_all("header");
    lines.extend(target.take_all("headers"));
    if let Some(UrlLogin { user, password }) = login {
        let credentials = BASE64_STANDARD.encode(format!("{user}:{password}"));
        lines.push(format!("{AUTHORIZATION}: Basic {credentials}"));
    }

    let mut headers = HeaderMap::new();
    for line in lines {
        let (name, value) =
            parse_header(&line).ok_or("header: expected \"Name: value\" on one line")?;
        headers.try_append(name, value).map_err(|error| format!("header: {error}"))?;
    }
    Ok(headers)
}

fn parse_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    let name = name.trim().parse().ok()?;
    let value = HeaderValue::from_bytes(value.trim().as_bytes()).ok()?;
    Some((name, value))
}

/// Takes the option `ca`, and returns the certificates in its file.
fn take_extra_roots(target: &mut TransportTarget) -> Result<Vec<Certificate<'static>>, String> {
    let Some(pem) = target.take_ca_pem()? else { return Ok(Vec::new()) };
    let mut roots = Vec::new();
    for item in parse_pem(&pem) {
        if let Ok(PemItem::Certificate(certificate)) = item {
            roots.push(certificate);
        }
    }
    if roots.is_empty() {
        return Err("ca: the file holds no certificate".into());
    }
    Ok(roots)
}

/// Returns the URL to post to. It has no login, and its query has the options that are not pmr's.
/// Call this after all of pmr's options have been taken.
fn take_request_url(target: &mut TransportTarget) -> Result<String, String> {
    let mut url = target.url()?;
    let _ = url.set_username("");
    let _ = url.set_password(None);

    let mut pairs = target.take_remaining_query();
    if let Some(own_query) = url.query() {
        pairs.insert(0, own_query.to_owned());
    }
    let query = pairs.join("&");
    url.set_query(if query.is_empty() { None } else { Some(&query) });
    Ok(url.into())
}

impl Sink for HttpSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        _: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        let (body, record_count) = self.body.encode(batch);

        let agent = self.agent.get_or_insert_with(|| new_agent(&self.url, &self.extra_roots));
        let mut request = agent.post(&self.url);
        if let Some(headers) = request.headers_mut() {
            headers.clone_from(&self.headers);
        }
        let mut response = request.send(&body).map_err(|error| error.to_string())?;
        // Reading the response to its end lets the connection be reused.
        let _ = response.body_mut().with_config().limit(MAX_RESPONSE_BYTES).read_to_vec();

        let error = format!("it answered {}", response.status());
        match response.status().as_u16() {
            200..300 => Ok(DeliveryReceipt::sent(record_count)),
            // These statuses reject the body itself, so a retry would fail too.
            400 | 413 | 415 | 422 => Ok(DeliveryReceipt::rejected(record_count, error)),
            _ => Err(error),
        }
    }

    fn batch_policy(&self) -> BatchPolicy {
        match self.body {
            HttpBodyFormat::Template(..) => {
                BatchPolicy { max_records: 1, ..BatchPolicy::default() }
            }
            HttpBodyFormat::JsonLines => {
                BatchPolicy { linger: Duration::from_millis(250), ..BatchPolicy::default() }
            }
        }
    }
}

impl HttpBodyFormat {
    /// Returns the body of one request, and how many records from the front of `batch` it holds.
    fn encode(&self, batch: &[TransportRecord]) -> (String, usize) {
        if let Self::Template(template, escaping) = self
            && let Some(record) = batch.first()
        {
            return (template.fill(record, *escaping), 1);
        }

        let mut body = String::new();
        let mut record_count = 0;
        for record in batch {
            body += &record.to_line(RecordFormat::Json);
            record_count += 1;
            if body.len() > MAX_BODY_BYTES {
                break;
            }
        }
        (body, record_count)
    }
}

fn new_agent(url: &str, extra_roots: &[Certificate<'static>]) -> Agent {
    let mut roots = Vec::new();
    if url.starts_with("https") {
        for der in rustls_native_certs::load_native_certs().certs {
            roots.push(Certificate::from_der(&der).to_owned());
        }
    }
    roots.extend_from_slice(extra_roots);
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::Specific(Arc::new(roots)))
        .unversioned_rustls_crypto_provider(tls_provider())
        .build();

    // The headers may hold secrets, and must go only to the configured address. The agent therefore
    // follows no redirect, and ignores any proxy in the environment that the daemon was started
    // with.
    Agent::config_builder()
        .tls_config(tls)
        .max_redirects(0)
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(DELIVERY_TIMEOUT))
        .user_agent(concat!("pmr/", env!("CARGO_PKG_VERSION")))
        .build()
        .into()
}

/// How a field's value is escaped when it is put into a template.
#[derive(Clone, Copy)]
enum FieldEscaping {
    None,
    Json,
    /// Percent-encoding, for `application/x-www-form-urlencoded`.
    Form,
}

impl FieldEscaping {
    fn choose(content_type: &HeaderValue, template: &BodyTemplate) -> Self {
        let content_type = content_type.to_str().unwrap_or_default().to_ascii_lowercase();
        if content_type.contains("x-www-form-urlencoded") {
            Self::Form
        } else if content_type.contains("json") || template.is_json() {
            Self::Json
        } else {
            Self::None
        }
    }

    fn apply(self, value: &Value) -> String {
        match (value, self) {
            (Value::String(text), Self::None) => text.clone(),
            (Value::String(text), Self::Form) => percent_encode(text),
            (Value::String(_), Self::Json) => {
                // The template has its own quotes around the field.
                let quoted = value.to_string();
                quoted[1..quoted.len() - 1].to_owned()
            }
            (Value::Null, Self::None | Self::Form) => String::new(),
            _ => value.to_string(),
        }
    }
}

/// The body of a request, with fields such as `{{app}}` to fill in.
struct BodyTemplate(Vec<BodyTemplatePart>);

enum BodyTemplatePart {
    Text(String),
    /// One of the [`TEMPLATE_FIELDS`].
    Field(&'static str),
}

impl BodyTemplate {
    fn parse(mut text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some((before, rest)) = text.split_once("{{") {
            let Some((field, after)) = split_field(rest) else {
                return Err(format!(
                    "template: expected one of {} between {{{{ and }}}}",
                    TEMPLATE_FIELDS.join(", ")
                ));
            };
            parts.push(BodyTemplatePart::Text(before.to_owned()));
            parts.push(BodyTemplatePart::Field(field));
            text = after;
        }
        parts.push(BodyTemplatePart::Text(text.to_owned()));
        Ok(Self(parts))
    }

    /// Whether the filled-in template is a JSON document.
    fn is_json(&self) -> bool {
        // A digit is valid both inside a string and in place of a number. A result that is only a
        // number does not count, or the template `{{message}}` would be JSON.
        let sample = self.render(|_| "0".to_owned());
        serde_json::from_str::<Value>(&sample).is_ok_and(|json| !json.is_number())
    }

    fn fill(&self, record: &TransportRecord, escaping: FieldEscaping) -> String {
        let mut fields = record.to_json();
        fields["message"] = record.full_message().into();
        self.render(|name| escaping.apply(&fields[name]))
    }

    fn render(&self, value_of: impl Fn(&str) -> String) -> String {
        let mut body = String::new();
        for part in &self.0 {
            match part {
                BodyTemplatePart::Text(text) => body += text,
                BodyTemplatePart::Field(name) => body += &value_of(name),
            }
        }
        body
    }
}

/// Splits the text after a `{{` into the field that it names and the text after the `}}`.
fn split_field(text: &str) -> Option<(&'static str, &str)> {
    let (name, after) = text.split_once("}}")?;
    let field = TEMPLATE_FIELDS.into_iter().find(|&field| field == name.trim())?;
    Some((field, after))
}
