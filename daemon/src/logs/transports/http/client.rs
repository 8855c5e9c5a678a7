//! Posts bodies to one URL, directly or through a proxy.

use std::io::ErrorKind;
use std::sync::Arc;

use ureq::http::header::USER_AGENT;
use ureq::http::{HeaderMap, HeaderValue, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Proxy, ProxyProtocol};
use url::Url;

use super::super::proxy::{ChosenProxy, ProxySettings};
use super::super::sink::DELIVERY_TIMEOUT;
use super::forward_proxy;
use crate::support::tls::tls_provider;

const MAX_RESPONSE_BYTES: u64 = 64 << 10;
const DEFAULT_USER_AGENT: &str = concat!("pmr/", env!("CARGO_PKG_VERSION"));

pub(super) struct HttpClient {
    url: Url,
    headers: HeaderMap,
    /// Certificates to trust in addition to the system's.
    extra_roots: Vec<Certificate<'static>>,
    proxy_settings: ProxySettings,
    /// Created at the first request, on the transport's thread, because it reads the system's
    /// certificates from disk.
    agent: Option<Agent>,
}

/// Why a request got no response.
pub(super) struct PostError {
    pub(super) message: String,
    pub(super) io_kind: Option<ErrorKind>,
}

impl HttpClient {
    pub(super) fn new(
        url: Url,
        mut headers: HeaderMap,
        extra_roots: Vec<Certificate<'static>>,
        proxy_settings: ProxySettings,
    ) -> Self {
        headers.entry(USER_AGENT).or_insert(HeaderValue::from_static(DEFAULT_USER_AGENT));
        Self { url, headers, extra_roots, proxy_settings, agent: None }
    }

    /// Returns the status and the headers of the response.
    pub(super) fn post(&mut self, body: &str) -> Result<Response<()>, PostError> {
        // An unusable proxy fails each request and not the check of the settings. The variable may
        // be meant for the app, and must not keep the app from starting.
        let chosen = self.proxy_settings.choose(&self.url);
        let chosen = chosen.map_err(|message| PostError { message, io_kind: None })?;

        let result = match chosen.as_ref().map(|chosen| &chosen.proxy) {
            Some(proxy)
                if self.url.scheme() == "http" && proxy.protocol() == ProxyProtocol::Http =>
            {
                forward_proxy::post(proxy, &self.url, &self.headers, body).map_err(ureq::Error::Io)
            }
            proxy => self.post_with_agent(proxy, body),
        };
        result.map_err(|error| PostError {
            message: match chosen {
                Some(ChosenProxy { variable, .. }) => {
                    format!("with the proxy in {variable}: {error}")
                }
                None => error.to_string(),
            },
            io_kind: if let ureq::Error::Io(error) = &error { Some(error.kind()) } else { None },
        })
    }

    /// With a proxy, this uses a tunnel that `CONNECT` opens.
    fn post_with_agent(
        &mut self,
        proxy: Option<&Proxy>,
        body: &str,
    ) -> Result<Response<()>, ureq::Error> {
        let agent =
            self.agent.get_or_insert_with(|| new_agent(&self.url, &self.extra_roots, proxy));
        let mut request = agent.post(self.url.as_str());
        if let Some(headers) = request.headers_mut() {
            headers.clone_from(&self.headers);
        }
        let mut response = request.send(body)?;
        // Reading the response to its end lets the connection be reused.
        let _ = response.body_mut().with_config().limit(MAX_RESPONSE_BYTES).read_to_vec();
        Ok(response.map(drop))
    }
}

fn new_agent(url: &Url, extra_roots: &[Certificate<'static>], proxy: Option<&Proxy>) -> Agent {
    let mut roots = Vec::new();
    if url.scheme() == "https" || proxy.is_some_and(|it| it.protocol() == ProxyProtocol::Https) {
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
    // follows no redirect.
    Agent::config_builder()
        .tls_config(tls)
        .max_redirects(0)
        .proxy(proxy.cloned())
        .http_status_as_error(false)
        .timeout_global(Some(DELIVERY_TIMEOUT))
        .user_agent(DEFAULT_USER_AGENT)
        .build()
        .into()
}
