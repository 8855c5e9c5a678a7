//! The value of the `listen` setting.

use std::net::{Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::value::SettingListItem;

/// A TCP port that the daemon opens for an app and passes to it by socket activation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListenAddress {
    /// The socket's name in `LISTEN_FDNAMES`. The default is the port number.
    pub name: String,
    pub address: SocketAddr,
}

impl SettingListItem for ListenAddress {
    const PLACEHOLDER: &'static str = "ADDR";
    const FORMS: &'static str = "a port or an address, such as 8080, 127.0.0.1:8080 or [::1]:8080, \
                                 with an optional name in front: http=8080";

    fn parse(text: &str) -> Option<Self> {
        let (name, address) = match text.split_once('=') {
            Some((name, address)) => (Some(name), address),
            None => (None, text),
        };

        let address = parse_socket_address(address)?;
        let name = name.map_or_else(|| address.port().to_string(), str::to_owned);
        (is_valid_name(&name) && address.port() != 0).then_some(Self { name, address })
    }
}

/// Parses `PORT`, `:PORT`, `IP:PORT` or `localhost:PORT`. A port alone means every interface.
fn parse_socket_address(text: &str) -> Option<SocketAddr> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        return Some(SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)));
    }
    text.replacen("localhost", "127.0.0.1", 1).parse().ok()
}

/// A name cannot contain a colon, because colons separate the names in `LISTEN_FDNAMES`.
fn is_valid_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_graphic() && c != ':')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name_and_address(text: &str) -> Option<String> {
        let ListenAddress { name, address } = ListenAddress::parse(text)?;
        Some(format!("{name} {address}"))
    }

    #[test]
    fn listen_addresses_have_a_name_and_a_fixed_port() {
        assert_eq!(name_and_address("80").unwrap(), "80 [::]:80");
        assert_eq!(name_and_address("web=localhost:81").unwrap(), "web 127.0.0.1:81");
        assert_eq!(name_and_address("[::1]:82").unwrap(), "82 [::1]:82");
        for text in ["0", "65536", "a:b=80", "example.org:80", "=80"] {
            assert_eq!(name_and_address(text), None, "{text}");
        }
    }
}
