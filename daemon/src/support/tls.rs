//! The cryptography that transports and health checks use for TLS.

use std::sync::Arc;

pub(crate) fn tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the other is a large C build"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Arc::new(provider)
}
