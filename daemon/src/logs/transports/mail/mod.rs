//! The sink for `smtp://` and `smtps://`, which mails a digest of the waiting records.

mod session;

use std::collections::BTreeSet;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use lettre::address::Address;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::Certificate;
use session::{SmtpFailure, SmtpSecurity, SmtpServer};

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::record::{HOSTNAME, RecordFormat, TransportRecord};
use super::sink::{Sink, SinkContext};
use super::target::{TransportTarget, UrlLogin};

const SMTP_PORT: u16 = 587;
const SMTPS_PORT: u16 = 465;
const DEFAULT_MIN_INTERVAL: Duration = Duration::from_secs(300);
/// How long the first record waits for more. One failure causes several records, which belong in
/// one mail.
const LINGER: Duration = Duration::from_secs(10);
/// How long to wait after the server has said to try later, unless `every` is shorter.
const DEFERRED_RETRY_DELAY: Duration = Duration::from_secs(60);
const MAX_QUEUED_RECORDS: usize = 10_000;
const MAX_DIGEST_BYTES: usize = 256 << 10;
const MAX_SUBJECT_CHARS: usize = 150;
/// In base64 this makes a line of 76 characters, the most that MIME allows.
const BODY_LINE_BYTES: usize = 57;
/// In base64 this makes an encoded word that fits on one line with `Subject: `.
const ENCODED_WORD_BYTES: usize = 39;

struct MailSink {
    server: SmtpServer,
    from: Address,
    to: Vec<Address>,
    /// The option `every`.
    min_interval: Duration,
    /// Whether the server answered the last attempt with "try later".
    was_deferred: bool,
    /// Whether the server has been given the waiting records once without confirming them.
    has_unconfirmed_copy: bool,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let (default_security, default_port) = if target.scheme() == "smtps" {
        (SmtpSecurity::Tls, SMTPS_PORT)
    } else {
        (SmtpSecurity::StartTls, SMTP_PORT)
    };

    let to = parse_recipients(&target.take_all("to"))
        .ok_or("to: expected one or more addresses, such as to=ops@example.org")?;
    let login = target.login()?;
    let from = match target.take_parsed("from", "an address")? {
        Some(from) => from,
        None => default_sender(login.as_ref()).ok_or("from: expected an address")?,
    };

    let (host, port) = target.host_and_port(default_port)?;
    let security = target.take_choice("tls", &[("none", SmtpSecurity::None)])?;
    let extra_root = match target.take_ca_pem()? {
        Some(pem) => Some(Certificate::from_pem(&pem).map_err(|error| format!("ca: {error}"))?),
        None => None,
    };
    let min_interval = target.take_duration("every")?;

    let server = SmtpServer {
        host,
        port,
        security: security.unwrap_or(default_security),
        extra_root,
        credentials: login.map(|login| Credentials::new(login.user, login.password)),
    };
    Ok(Box::new(MailSink {
        server,
        from,
        to,
        min_interval: min_interval.unwrap_or(DEFAULT_MIN_INTERVAL),
        was_deferred: false,
        has_unconfirmed_copy: false,
    }))
}

/// Parses lists of addresses with commas. Returns `None` if an address is invalid or there is none.
fn parse_recipients(lists: &[String]) -> Option<Vec<Address>> {
    let mut recipients = Vec::new();
    for address in lists.iter().flat_map(|list| list.split(',')) {
        recipients.push(address.trim().parse().ok()?);
    }
    if recipients.is_empty() { None } else { Some(recipients) }
}

fn default_sender(login: Option<&UrlLogin>) -> Option<Address> {
    // Most servers require the sender to be the user who logs in.
    let login_address = login.and_then(|login| login.user.parse().ok());
    login_address.or_else(|| Address::new("pmr", &*HOSTNAME).ok())
}

impl Sink for MailSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        _: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        let digest = MailDigest::of(batch);
        let message = self.format_message(&subject(batch), &digest.text);
        let result = self.server.send(&self.from, &self.to, &message);
        self.was_deferred = matches!(result, Err(SmtpFailure::Deferred(_)));

        let receipt = match result {
            Ok(mut problems) => {
                let sent = digest.record_count;
                let dropped = batch.len() - sent;
                if dropped > 0 {
                    problems.push("the last digest was too long".to_owned());
                }
                let error = (!problems.is_empty()).then(|| problems.join("; "));
                DeliveryReceipt { sent, dropped, error }
            }
            Err(SmtpFailure::Unreachable(error) | SmtpFailure::Deferred(error)) => {
                return Err(error);
            }
            Err(SmtpFailure::Refused(error)) => {
                DeliveryReceipt::rejected(batch.len(), format!("the digest was dropped: {error}"))
            }
            Err(SmtpFailure::Unconfirmed(error)) if !self.has_unconfirmed_copy => {
                self.has_unconfirmed_copy = true;
                return Err(error);
            }
            // A server that delivers mail and never confirms it must not get copies for ever.
            Err(SmtpFailure::Unconfirmed(error)) => DeliveryReceipt::rejected(
                batch.len(),
                format!("the digest was sent twice and never confirmed: {error}"),
            ),
        };
        self.has_unconfirmed_copy = false;
        Ok(receipt)
    }

    fn batch_policy(&self) -> BatchPolicy {
        let retry_delay = if self.was_deferred { DEFERRED_RETRY_DELAY } else { Duration::ZERO };
        BatchPolicy {
            // Each digest takes every waiting record, so that an alert never waits behind old
            // output.
            max_records: usize::MAX,
            linger: LINGER.min(self.min_interval),
            min_interval: self.min_interval,
            min_retry_delay: retry_delay.min(self.min_interval),
            max_queued_records: MAX_QUEUED_RECORDS,
        }
    }
}

impl MailSink {
    /// Returns the whole mail. The body is in base64, so an app's output cannot forge a header or
    /// end the mail.
    fn format_message(&self, subject: &str, body: &str) -> String {
        let now = Timestamp::now();
        let to: Vec<String> = self.to.iter().map(Address::to_string).collect();
        let mut lines = vec![
            format!("From: {}", self.from),
            format!("To: {}", to.join(",\r\n ")),
            format!("Subject: {}", encode_header_value(subject)),
            format!("Date: {}", now.strftime("%a, %d %b %Y %H:%M:%S +0000")),
            format!(
                "Message-ID: <{}.{}@{}>",
                now.as_nanosecond(),
                std::process::id(),
                self.from.domain()
            ),
            "Auto-Submitted: auto-generated".to_owned(),
            "MIME-Version: 1.0".to_owned(),
            "Content-Type: text/plain; charset=utf-8".to_owned(),
            "Content-Transfer-Encoding: base64".to_owned(),
            String::new(),
        ];

        let body = body.replace('\n', "\r\n");
        for chunk in body.as_bytes().chunks(BODY_LINE_BYTES) {
            lines.push(BASE64_STANDARD.encode(chunk));
        }
        lines.join("\r\n")
    }
}

/// Returns `text` unchanged if it is plain ASCII, and otherwise as the encoded words of RFC 2047.
fn encode_header_value(text: &str) -> String {
    let is_printable_ascii = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    let looks_encoded = text.contains("=?");
    if is_printable_ascii && !looks_encoded {
        return text.to_owned();
    }

    let mut words = Vec::new();
    let mut remaining = text;
    while !remaining.is_empty() {
        let (word, rest) = remaining.split_at(remaining.floor_char_boundary(ENCODED_WORD_BYTES));
        words.push(format!("=?utf-8?B?{}?=", BASE64_STANDARD.encode(word)));
        remaining = rest;
    }
    words.join("\r\n ")
}

/// Returns a subject that names the apps and quotes the most severe record.
fn subject(batch: &[TransportRecord]) -> String {
    let apps: BTreeSet<&str> = batch.iter().map(|record| record.app.as_str()).collect();
    let apps = Vec::from_iter(apps).join(", ");
    // `max_by_key` returns the last of equal records, so reversing chooses the earliest.
    let most_severe = batch.iter().rev().max_by_key(|record| (record.is_alert(), record.level));
    let message = most_severe.map_or("", |record| &record.message);

    let headline: String = format!("[pmr] {apps} on {}: {message}", *HOSTNAME)
        .chars()
        .take(MAX_SUBJECT_CHARS)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect();
    if batch.len() > 1 { format!("{headline} (and {} more)", batch.len() - 1) } else { headline }
}

/// The body of a mail.
struct MailDigest {
    text: String,
    /// How many records the text shows.
    record_count: usize,
}

impl MailDigest {
    /// Lists the alerts and then the other records, as far as they fit. The first record always
    /// fits.
    fn of(batch: &[TransportRecord]) -> Self {
        let (alerts, others): (Vec<_>, Vec<_>) = batch.iter().partition(|record| record.is_alert());
        let mut text = String::new();
        let mut record_count = 0;

        for record in alerts.into_iter().chain(others) {
            let line = record.to_line(RecordFormat::Text);
            if record_count > 0 && text.len() + line.len() > MAX_DIGEST_BYTES {
                let omitted = batch.len() - record_count;
                text +=
                    &format!("\n{omitted} more lines did not fit in this mail. See `pmr logs`.\n");
                break;
            }
            text += &line;
            record_count += 1;
        }
        Self { text, record_count }
    }
}
