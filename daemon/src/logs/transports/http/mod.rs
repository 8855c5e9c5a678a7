//! The sink for `http://` and `https://`.
//!
//! It posts batches of JSON lines. With the option `template`, which suits chat and push services,
//! it posts one filled-in template for each record.

mod body;
mod client;
mod forward_proxy;
mod retry_after;
mod template;

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use body::{BodyEncoder, EncodedBody};
use client::HttpClient;
use jiff::Timestamp;
use ureq::http::header::AUTHORIZATION;
use ureq::http::{HeaderMap, HeaderName, HeaderValue, Response};
use ureq::tls::{Certificate, PemItem, parse_pem};
use url::Url;

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::record::TransportRecord;
use super::sink::{Sink, SinkContext};
use super::target::{TransportTarget, UrlLogin};

/// The limit on a body that has several records. Many servers accept only 1 MiB.
const MAX_BODY_BYTES: usize = 512 << 10;
/// How long bodies stay smaller after the server has refused one for its size.
const LOWERED_LIMIT_DURATION: Duration = Duration::from_secs(600);
/// A server may close the connection while a body that it finds too large is being sent. A body
/// under this size is sent in one go, so a closed connection says nothing about its size.
const MIN_INTERRUPTED_BODY_BYTES: usize = 64 << 10;
const LINGER: Duration = Duration::from_millis(250);

struct HttpSink {
    client: HttpClient,
    encoder: BodyEncoder,
    lowered_limit: Option<LoweredBodyLimit>,
    /// The pause that the server has asked for with `Retry-After`.
    pause: Option<RequestedPause>,
    /// Whether a part of the last batch is still to be sent. That part has lingered already.
    is_within_batch: bool,
}

struct LoweredBodyLimit {
    bytes: usize,
    until: Instant,
}

struct RequestedPause {
    until: Instant,
    error: String,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let mut headers = take_headers(target)?;
    let encoder = BodyEncoder::take_from(target, &mut headers)?;
    let extra_roots = take_extra_roots(target)?;
    let url = take_request_url(target)?;

    let client = HttpClient::new(url, headers, extra_roots, target.proxy.clone());
    Ok(Box::new(HttpSink {
        client,
        encoder,
        lowered_limit: None,
        pause: None,
        is_within_batch: false,
    }))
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
fn take_request_url(target: &mut TransportTarget) -> Result<Url, String> {
    let mut url = target.url()?;
    let _ = url.set_username("");
    let _ = url.set_password(None);

    let mut pairs = target.take_remaining_query();
    if let Some(own_query) = url.query() {
        pairs.insert(0, own_query.to_owned());
    }
    let query = pairs.join("&");
    url.set_query(if query.is_empty() { None } else { Some(&query) });
    Ok(url)
}

impl Sink for HttpSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        _: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        // A closed queue offers its records again without regard to `min_retry_delay`.
        if let Some(pause) = self.pause.as_ref().filter(|pause| Instant::now() < pause.until) {
            return Err(pause.error.clone());
        }

        let lowered_limit = self.lowered_limit.as_ref().filter(|it| Instant::now() < it.until);
        let body = self.encoder.encode(batch, lowered_limit.map_or(MAX_BODY_BYTES, |it| it.bytes));

        let receipt = match self.client.post(&body.text) {
            Ok(response) => self.handle_response(&response, &body)?,
            Err(error) => {
                let was_interrupted = matches!(
                    error.io_kind,
                    Some(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
                );
                if was_interrupted && body.text.len() > MIN_INTERRUPTED_BODY_BYTES {
                    self.lower_limit(&body);
                }
                return Err(error.message);
            }
        };

        if receipt.sent > 0 {
            self.encoder.mark_sent(&body);
        }
        self.is_within_batch = receipt.sent + receipt.dropped < batch.len();
        Ok(receipt)
    }

    fn batch_policy(&self) -> BatchPolicy {
        let mut policy = BatchPolicy::default();
        if !self.encoder.joins_records() {
            policy.max_records = 1;
        } else if !self.is_within_batch {
            policy.linger = LINGER;
        }
        if let Some(pause) = &self.pause {
            policy.min_retry_delay = pause.until.saturating_duration_since(Instant::now());
        }
        policy
    }
}

impl HttpSink {
    fn handle_response(
        &mut self,
        response: &Response<()>,
        body: &EncodedBody,
    ) -> Result<DeliveryReceipt, String> {
        let mut error = format!("it answered {}", response.status());
        let delay = retry_after::requested_delay(response.headers(), Timestamp::now());

        match response.status().as_u16() {
            200..300 => Ok(DeliveryReceipt::sent(body.record_count)),
            413 if delay.is_none() && body.record_count > 1 => {
                self.lower_limit(body);
                Ok(DeliveryReceipt::sent(0))
            }
            // These statuses reject the body itself, so a retry would fail too. RFC 9110 lets a
            // server mark a 413 as temporary with `Retry-After`.
            400 | 415 | 422 => Ok(DeliveryReceipt::rejected(body.record_count, error)),
            413 if delay.is_none() => Ok(DeliveryReceipt::rejected(body.record_count, error)),
            status => {
                if status == 413 {
                    self.lower_limit(body);
                }
                if let Some(delay) = delay {
                    error += &format!(", and asked for a pause of {:.0} s", delay.as_secs_f64());
                    let until = Instant::now() + delay;
                    self.pause = Some(RequestedPause { until, error: error.clone() });
                }
                Err(error)
            }
        }
    }

    /// Limits the next bodies to half the size of one that was too large. A single record cannot be
    /// split, so it changes nothing.
    fn lower_limit(&mut self, refused: &EncodedBody) {
        if refused.record_count > 1 {
            let until = Instant::now() + LOWERED_LIMIT_DURATION;
            self.lowered_limit = Some(LoweredBodyLimit { bytes: refused.text.len() / 2, until });
        }
    }
}
