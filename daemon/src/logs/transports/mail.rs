//! A digest by SMTP.

use std::collections::BTreeSet;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use lettre::Transport;
use lettre::address::{Address, Envelope};
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use lettre::transport::smtp::{
    SmtpTransport, {self},
};

use super::record::{HOST, Layout};
use super::{Context, Pace, Receipt, Record, Sink, TIMEOUT, Target};

const LARGEST_DIGEST: usize = 256 << 10;
/// One fault makes several records, which belong in one mail.
const GATHERING: Duration = Duration::from_secs(10);

struct Mail {
    server: (String, u16),
    security: Security,
    extra_root: Option<Certificate>,
    login: Option<Credentials>,
    from: Address,
    to: Vec<Address>,
    every: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Security {
    StartTls,
    Tls,
    None,
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    let (usual, port) =
        if target.scheme() == "smtps" { (Security::Tls, 465) } else { (Security::StartTls, 587) };
    let to: Option<Vec<Address>> = target
        .all("to")
        .iter()
        .flat_map(|to| to.split(','))
        .map(|to| to.trim().parse().ok())
        .collect();
    let to = to
        .filter(|to| !to.is_empty())
        .ok_or("to: expected one or more addresses, such as to=ops@example.org")?;
    let login = target.login()?;
    // Most servers want the sender to be the one who logs in.
    let usual_sender = login
        .as_ref()
        .and_then(|(user, _)| user.parse().ok())
        .or_else(|| Address::new("pmr", &*HOST).ok());
    let from =
        target.parsed("from", "an address")?.or(usual_sender).ok_or("from: expected an address")?;
    let certificate =
        |pem: Vec<u8>| Certificate::from_pem(&pem).map_err(|fault| format!("ca: {fault}"));
    Ok(Box::new(Mail {
        server: target.host_and_port(port)?,
        security: target.one_of("tls", &[("none", Security::None)])?.unwrap_or(usual),
        extra_root: target.extra_roots()?.map(certificate).transpose()?,
        login: login.map(|(user, password)| Credentials::new(user, password)),
        from,
        to,
        every: target.duration("every", Duration::from_secs(300))?,
    }))
}

impl Sink for Mail {
    fn deliver(&mut self, batch: &[Record], _: &Context) -> Result<Receipt, String> {
        let (body, sent) = digest(batch);
        let envelope = Envelope::new(Some(self.from.clone()), self.to.clone())
            .map_err(|error| error.to_string())?;
        let message = self.message(&subject(batch), &body);
        self.mailer()
            .and_then(|mailer| mailer.send_raw(&envelope, message.as_bytes()))
            .map_err(|error| error.to_string())?;
        let dropped = batch.len() - sent;
        Ok(Receipt {
            sent,
            dropped,
            fault: (dropped > 0).then(|| "the last digest was too long".to_owned()),
        })
    }

    fn pace(&self) -> Pace {
        // Each digest takes all that waits, so that an alert never queues behind old output.
        Pace {
            batch: usize::MAX,
            linger: GATHERING.min(self.every),
            every: self.every,
            backlog: 10_000,
        }
    }
}

impl Mail {
    fn mailer(&self) -> Result<SmtpTransport, smtp::Error> {
        let (host, port) = &self.server;
        let parameters = || {
            let usual = TlsParameters::builder(host.clone());
            self.extra_root
                .iter()
                .cloned()
                .fold(usual, |usual, root| usual.add_root_certificate(root))
                .build()
        };
        let tls = match self.security {
            Security::StartTls => Tls::Required(parameters()?),
            Security::Tls => Tls::Wrapper(parameters()?),
            Security::None => Tls::None,
        };
        let mailer =
            SmtpTransport::builder_dangerous(host).port(*port).tls(tls).timeout(Some(TIMEOUT));
        let mailer = mailer.hello_name(ClientId::Domain(HOST.clone()));
        // One address that has gone must not cost the others their alerts.
        let mailer = mailer.allow_partial_recipients(true);
        Ok(self
            .login
            .iter()
            .cloned()
            .fold(mailer, |mailer, login| mailer.credentials(login))
            .build())
    }

    /// Whatever comes from an app is in base64, where it cannot pass for a header or end the mail.
    fn message(&self, subject: &str, body: &str) -> String {
        let now = Timestamp::now();
        let to: Vec<String> = self.to.iter().map(Address::to_string).collect();
        let head = [
            format!("From: {}", self.from),
            format!("To: {}", to.join(",\r\n ")),
            format!("Subject: {}", encoded_words(subject)),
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
        let lines = body.as_bytes().chunks(57).map(|chunk| BASE64_STANDARD.encode(chunk));
        head.into_iter().chain(lines).collect::<Vec<_>>().join("\r\n")
    }
}

/// RFC 2047, unless the text is plain enough to stand as it is.
fn encoded_words(mut text: &str) -> String {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) && !text.contains("=?") {
        return text.to_owned();
    }
    let mut words = Vec::new();
    while !text.is_empty() {
        let word;
        (word, text) = text.split_at(text.floor_char_boundary(39));
        words.push(format!("=?utf-8?B?{}?=", BASE64_STANDARD.encode(word)));
    }
    words.join("\r\n ")
}

/// Names the apps, and the first of the worst records.
fn subject(batch: &[Record]) -> String {
    let apps: BTreeSet<&str> = batch.iter().map(|record| record.app.as_str()).collect();
    let worst = batch.iter().rev().max_by_key(|record| (record.is_alert(), record.level));
    let worst = worst.map_or("", |record| &record.message);
    let headline = format!("[pmr] {} on {}: {worst}", Vec::from_iter(apps).join(", "), *HOST);
    let headline: String =
        headline.chars().take(150).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if batch.len() > 1 { format!("{headline} (and {} more)", batch.len() - 1) } else { headline }
}

/// The text, and how many records it shows.
fn digest(batch: &[Record]) -> (String, usize) {
    let (alerts, others): (Vec<_>, Vec<_>) = batch.iter().partition(|record| record.is_alert());
    let (mut text, mut shown) = (String::new(), 0);
    for record in alerts.into_iter().chain(others) {
        let line = record.line(Layout::Text);
        if shown > 0 && text.len() + line.len() > LARGEST_DIGEST {
            text += &format!(
                "\n{} more lines did not fit in this mail. See `pmr logs`.\n",
                batch.len() - shown
            );
            break;
        }
        text += &line;
        shown += 1;
    }
    (text, shown)
}
