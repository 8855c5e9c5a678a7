//! Gives one mail to an SMTP server, with the timeouts and the classes of replies of RFC 5321.
//!
//! The waits are long. Neither a shutdown nor an update waits for them, because both give a
//! transport's thread only a short time to end.

use std::time::Duration;

use lettre::address::Address;
use lettre::transport::smtp;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{Certificate, SmtpConnection, TlsParameters};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};

use super::super::record::HOSTNAME;

/// The timeout of section 4.5.3.2 for the greeting, `MAIL` and `RCPT`. It is longer than the one
/// for `DATA`, and serves for every command.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(5 * 60);
/// The timeout for the reply to the mail's text. The server may be delivering the mail meanwhile,
/// so a client that gives up early causes duplicates.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(10 * 60);
/// The outcome is known before `QUIT`, so its reply is not worth a long wait.
const QUIT_TIMEOUT: Duration = Duration::from_millis(500);
/// The reply to `DATA` that asks for the mail's text.
const START_MAIL_INPUT: u16 = 354;

pub(super) struct SmtpServer {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) security: SmtpSecurity,
    /// A certificate to trust in addition to the system's.
    pub(super) extra_root: Option<Certificate>,
    pub(super) credentials: Option<Credentials>,
}

#[derive(Clone, Copy)]
pub(super) enum SmtpSecurity {
    StartTls,
    Tls,
    None,
}

/// Why a mail was not accepted. Each variant holds a message for the user.
pub(super) enum SmtpFailure {
    /// The connection or its encryption failed before the mail's text was sent.
    Unreachable(String),
    /// The server answered with 4xx, which asks for a later attempt.
    Deferred(String),
    /// The server answered with 5xx, so the same request must not be repeated.
    Refused(String),
    /// The text was sent and no answer came, so the mail may have been delivered.
    Unconfirmed(String),
}

impl From<smtp::Error> for SmtpFailure {
    fn from(error: smtp::Error) -> Self {
        if error.is_permanent() {
            Self::Refused(error.to_string())
        } else if error.is_transient() {
            Self::Deferred(error.to_string())
        } else {
            Self::Unreachable(error.to_string())
        }
    }
}

impl SmtpServer {
    /// Sends a mail. On success, returns a message for each recipient whom the server left out.
    pub(super) fn send(
        &self,
        from: &Address,
        to: &[Address],
        message: &str,
    ) -> Result<Vec<String>, SmtpFailure> {
        let mut connection = self.connect()?;
        let result = self.send_on(&mut connection, from, to, message);
        let _ = connection.set_timeout(Some(QUIT_TIMEOUT));
        connection.abort();
        result
    }

    fn connect(&self) -> Result<SmtpConnection, smtp::Error> {
        let tls = match self.security {
            SmtpSecurity::Tls => Some(self.tls_parameters()?),
            SmtpSecurity::StartTls | SmtpSecurity::None => None,
        };
        let address = (self.host.as_str(), self.port);
        SmtpConnection::connect(address, Some(COMMAND_TIMEOUT), &client_id(), tls.as_ref(), None)
    }

    fn tls_parameters(&self) -> Result<TlsParameters, smtp::Error> {
        let mut builder = TlsParameters::builder(self.host.clone());
        if let Some(root) = &self.extra_root {
            builder = builder.add_root_certificate(root.clone());
        }
        builder.build()
    }

    fn send_on(
        &self,
        connection: &mut SmtpConnection,
        from: &Address,
        to: &[Address],
        message: &str,
    ) -> Result<Vec<String>, SmtpFailure> {
        if let SmtpSecurity::StartTls = self.security {
            connection.starttls(&self.tls_parameters()?, &client_id())?;
        }
        if let Some(credentials) = &self.credentials {
            connection.auth(DEFAULT_MECHANISMS, credentials)?;
        }

        let parameters = mail_parameters(connection, message)?;
        connection.command(Mail::new(Some(from.clone()), parameters))?;
        let left_out = add_recipients(connection, to)?;
        send_text(connection, message)?;
        Ok(left_out)
    }
}

fn client_id() -> ClientId {
    ClientId::Domain(HOSTNAME.clone())
}

/// Returns the extensions that the mail needs. Only its addresses can be anything but ASCII.
fn mail_parameters(
    connection: &SmtpConnection,
    message: &str,
) -> Result<Vec<MailParameter>, SmtpFailure> {
    if message.is_ascii() {
        Ok(Vec::new())
    } else if connection.server_info().supports_feature(Extension::SmtpUtfEight) {
        Ok(vec![MailParameter::SmtpUtfEight, MailParameter::Body(MailBodyParameter::EightBitMime)])
    } else {
        Err(SmtpFailure::Refused("an address is not ASCII, and the server lacks SMTPUTF8".into()))
    }
}

/// Returns a message for each recipient whom the server does not accept, or fails if it accepts
/// none. An address that no longer exists must not keep the alerts from the other recipients.
fn add_recipients(
    connection: &mut SmtpConnection,
    to: &[Address],
) -> Result<Vec<String>, SmtpFailure> {
    let mut left_out = Vec::new();
    let mut is_any_deferred = false;
    for address in to {
        match connection.command(Rcpt::new(address.clone(), Vec::new())) {
            Ok(_) => {}
            Err(error) if error.status().is_some() => {
                is_any_deferred |= error.is_transient();
                left_out.push(format!("not sent to {address}: {error}"));
            }
            Err(error) => return Err(error.into()),
        }
    }

    if left_out.len() < to.len() {
        Ok(left_out)
    } else if is_any_deferred {
        Err(SmtpFailure::Deferred(left_out.join("; ")))
    } else {
        Err(SmtpFailure::Refused(left_out.join("; ")))
    }
}

fn send_text(connection: &mut SmtpConnection, message: &str) -> Result<(), SmtpFailure> {
    let reply = connection.command(Data)?;
    if !reply.has_code(START_MAIL_INPUT) {
        return Err(SmtpFailure::Unreachable(format!("it answered DATA with {}", reply.code())));
    }

    let timeout = connection.set_timeout(Some(MESSAGE_TIMEOUT));
    timeout.map_err(|error| SmtpFailure::Unreachable(error.to_string()))?;
    match connection.message(message.as_bytes()) {
        Ok(reply) if u16::from(reply.code()) < 300 => Ok(()),
        Ok(reply) => Err(SmtpFailure::Unconfirmed(format!("it answered {}", reply.code()))),
        Err(error) if error.status().is_some() => Err(error.into()),
        Err(error) => Err(SmtpFailure::Unconfirmed(error.to_string())),
    }
}
