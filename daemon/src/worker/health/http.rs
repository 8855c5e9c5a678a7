//! One GET, over a connection that is already made. An HTTP client would insist on making its own.

use std::io::{
    Read, Write, {self},
};
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, SignatureScheme};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// An answer is read to its end, up to this, so that the server sees no reset.
const MOST_READ: usize = 64 << 10;

/// Passes on a status from 200 to 399.
pub(super) async fn get(
    mut stream: TcpStream,
    (host, port): (String, u16),
    path: &str,
    is_tls: bool,
) -> io::Result<()> {
    let shown = if host.contains(':') { format!("[{host}]") } else { host.clone() };
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {shown}:{port}\r\nUser-Agent: pmr-health-check\r\nConnection: close\r\n\r\n"
    );
    let mut tls = is_tls.then(|| open_tls(host)).transpose()?;
    match &mut tls {
        Some(tls) => tls.writer().write_all(request.as_bytes())?,
        None => stream.write_all(request.as_bytes()).await?,
    }

    let mut answer = Vec::new();
    while status(&answer).is_none()
        && answer.len() < MOST_READ
        && read(&mut stream, &mut tls, &mut answer).await?
    {}
    let verdict = match status(&answer) {
        Some(200..400) => Ok(()),
        Some(status) => Err(io::Error::other(format!("it answered {status}"))),
        None if answer.is_empty() => {
            Err(io::Error::other("it closed the connection without an answer"))
        }
        None => Err(io::Error::other("its answer is not HTTP")),
    };
    // A server that keeps the connection open has answered all the same.
    let rest = async {
        while answer.len() < MOST_READ
            && read(&mut stream, &mut tls, &mut answer).await.unwrap_or(false)
        {}
    };
    let _ = tokio::time::timeout(std::time::Duration::from_millis(20), rest).await;
    verdict
}

/// Of the first answer that is not an interim one, such as 103.
fn status(answer: &[u8]) -> Option<u16> {
    let code =
        |line: &[u8]| str::from_utf8(line.strip_prefix(b"HTTP/1.")?.get(2..5)?).ok()?.parse().ok();
    answer.split(|&byte| byte == b'\n').filter_map(code).find(|&status| status >= 200)
}

/// Returns whether more may come.
async fn read(
    stream: &mut TcpStream,
    tls: &mut Option<ClientConnection>,
    answer: &mut Vec<u8>,
) -> io::Result<bool> {
    let Some(tls) = tls else { return Ok(stream.read_buf(answer).await? > 0) };
    let mut wire = Vec::with_capacity(4096);
    while tls.wants_write() {
        tls.write_tls(&mut wire)?;
    }
    stream.write_all(&wire).await?;
    wire.clear();
    let is_open = stream.read_buf(&mut wire).await? > 0;
    let mut rest = wire.as_slice();
    while !rest.is_empty() && tls.read_tls(&mut rest)? > 0 {
        tls.process_new_packets().map_err(io::Error::other)?;
        // It ends in an error when it has no more for now.
        let _ = tls.reader().read_to_end(answer);
    }
    Ok(is_open)
}

fn open_tls(host: String) -> io::Result<ClientConnection> {
    static CONFIG: LazyLock<Result<Arc<ClientConfig>, rustls::Error>> = LazyLock::new(|| {
        let provider = crate::support::tls::tls_provider();
        let verifier =
            AnyCertificate(provider.signature_verification_algorithms.supported_schemes());
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth()
            .into())
    });
    let name = ServerName::try_from(host).map_err(io::Error::other)?;
    CONFIG.clone().and_then(|config| ClientConnection::new(config, name)).map_err(io::Error::other)
}

/// A worker's certificate is for its public name and not for `localhost`, and a probe tells no secret.
#[derive(Debug)]
struct AnyCertificate(Vec<SignatureScheme>);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
