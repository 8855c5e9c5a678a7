//! Reads `HTTPS_PROXY` and its relatives, and chooses the proxy for a URL.
//!
//! A proxy's URL may hold a password, so messages name only the variable.

use std::net::IpAddr;

use pmr_core::spec::Environment;
use ureq::{Proxy, ProxyProtocol};
use url::{Host, Url};

/// The proxy variables that apply to one URL scheme.
#[derive(Clone, Default, PartialEq)]
pub(super) struct ProxySettings {
    /// The name and the value of the variable that gives the proxy.
    variable: Option<(&'static str, String)>,
    /// The value of `NO_PROXY`.
    exceptions: String,
}

/// The proxy that the requests to a URL go through.
pub(super) struct ChosenProxy {
    /// The name of the variable that gave the proxy.
    pub(super) variable: &'static str,
    pub(super) proxy: Proxy,
}

impl ProxySettings {
    /// As in curl, a lower-case name wins over its upper-case form. An empty value counts as unset.
    pub(super) fn read(variables: &Environment, scheme: &str) -> Self {
        let first_set = |names: &[&'static str]| {
            names.iter().find_map(|&name| {
                let value = variables.get(name)?.to_string_lossy().trim().to_owned();
                (!value.is_empty()).then_some((name, value))
            })
        };
        let variable = match scheme {
            "http" => first_set(&["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"]),
            "https" => first_set(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
            _ => None,
        };
        if variable.is_none() {
            return Self::default();
        }
        let exceptions = first_set(&["no_proxy", "NO_PROXY"]).unwrap_or_default().1;
        Self { variable, exceptions }
    }

    /// Returns the proxy for `url`, or `None` if the URL is reached directly.
    pub(super) fn choose(&self, url: &Url) -> Result<Option<ChosenProxy>, String> {
        let Some((variable, value)) = &self.variable else { return Ok(None) };
        if self.is_exempt(url) {
            return Ok(None);
        }

        // ureq is built without SOCKS, and would panic at the first request to such a proxy.
        match Proxy::new(value) {
            Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
                Ok(Some(ChosenProxy { variable, proxy }))
            }
            _ => Err(format!(
                "{variable} is not the URL of an http:// or https:// proxy; \
                 change it, or add this host to NO_PROXY"
            )),
        }
    }

    /// Whether the URL's host is in `NO_PROXY`, or is a loopback host. To a proxy, a loopback host
    /// would mean the proxy's own machine.
    fn is_exempt(&self, url: &Url) -> bool {
        let Some(host) = url.host() else { return true };
        let entries = self.exceptions.split([',', ' ']).filter(|entry| !entry.is_empty());
        entries.chain(["localhost", "127.0.0.0/8", "::1"]).any(|entry| {
            let (pattern, port) = split_port(entry);
            port.is_none_or(|port| Some(port) == url.port_or_known_default())
                && host_matches(&host, pattern)
        })
    }
}

/// Splits an entry such as `example.org:8080` or `[::2]:8080` into its host and its port.
fn split_port(entry: &str) -> (&str, Option<u16>) {
    if let Some((host, port)) = entry.rsplit_once(':')
        && (host.ends_with(']') || !host.contains(':'))
        && let Ok(port) = port.parse()
    {
        return (host.trim_matches(['[', ']']), Some(port));
    }
    (entry.trim_matches(['[', ']']), None)
}

/// `pattern` is `*`, a domain that includes its subdomains, an address, or a range of addresses.
fn host_matches(host: &Host<&str>, pattern: &str) -> bool {
    match *host {
        _ if pattern == "*" => true,
        Host::Domain(name) => {
            let name = name.trim_end_matches('.');
            let domain = pattern.trim_start_matches('*').trim_matches('.').to_ascii_lowercase();
            name == domain || name.ends_with(&format!(".{domain}"))
        }
        Host::Ipv4(address) => is_in_range(address.into(), pattern),
        Host::Ipv6(address) => is_in_range(address.into(), pattern),
    }
}

/// `range` is one address, or a network such as `10.0.0.0/8`.
fn is_in_range(address: IpAddr, range: &str) -> bool {
    let (network, prefix_bits) = range.split_once('/').unwrap_or((range, "128"));
    let (Ok(network), Ok(prefix_bits)) = (network.parse(), prefix_bits.parse::<u32>()) else {
        return false;
    };
    let equal_leading_bits = match (address, network) {
        (IpAddr::V4(one), IpAddr::V4(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        (IpAddr::V6(one), IpAddr::V6(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        _ => return false,
    };
    address == network || equal_leading_bits >= prefix_bits
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the name of the variable whose proxy is chosen.
    fn choose(variables: &[(&str, &str)], url: &str) -> Result<Option<&'static str>, String> {
        let mut env = Environment::default();
        for &(name, value) in variables {
            env.set(name, value);
        }
        let url = Url::parse(url).unwrap();
        Ok(ProxySettings::read(&env, url.scheme()).choose(&url)?.map(|chosen| chosen.variable))
    }

    #[test]
    fn the_schemes_own_variable_wins_and_lower_case_wins() {
        for (url, names) in [
            ("http://a.example", ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"]),
            ("https://a.example", ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
        ] {
            let mut variables = names.map(|name| (name, "proxy.example:3128"));
            for (index, name) in names.into_iter().enumerate() {
                assert_eq!(choose(&variables, url), Ok(Some(name)));
                variables[index].1 = "";
            }
            assert_eq!(choose(&variables, url), Ok(None));
        }
        assert_eq!(choose(&[("HTTP_PROXY", "proxy.example")], "https://a.example"), Ok(None));
    }

    #[test]
    fn listed_hosts_and_loopback_hosts_are_reached_directly() {
        for (exceptions, host, is_direct) in [
            ("", "localhost:3100", true),
            ("", "127.0.0.2", true),
            ("", "[::1]", true),
            ("*", "a.example", true),
            ("b.example, A.example", "logs.a.example", true),
            (".a.example", "a.example", true),
            ("*.a.example", "logs.a.example.", true),
            ("a.example", "data.example", false),
            ("a.example:80", "a.example", true),
            ("a.example:81", "a.example", false),
            ("192.0.2.0/25", "192.0.2.127", true),
            ("192.0.2.0/25", "192.0.2.128", false),
            ("192.0.2.1", "192.0.2.1", true),
            ("2.1", "192.0.2.1", false),
            ("2001:db8::/32", "[2001:db8::5]", true),
            ("[2001:db8::5]:80", "[2001:db8::5]", true),
            ("2001:db8::5", "[2001:db8::6]", false),
            (",.,/,:", "a.example", false),
        ] {
            for name in ["no_proxy", "NO_PROXY"] {
                let variables = [("ALL_PROXY", "proxy.example"), (name, exceptions)];
                let proxy = choose(&variables, &format!("http://{host}/")).unwrap();
                assert_eq!(proxy.is_none(), is_direct, "{host} with {exceptions:?}");
            }
        }
    }

    #[test]
    fn an_unusable_proxy_is_an_error_that_does_not_quote_its_url() {
        for value in ["socks5://me:hunter2@proxy.example", "http://me:hunter2 @/"] {
            let error = choose(&[("ALL_PROXY", value)], "https://a.example").unwrap_err();
            assert!(error.starts_with("ALL_PROXY is not") && !error.contains("hunter2"), "{error}");
        }
    }
}
