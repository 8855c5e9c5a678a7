//! The value of the `listen` setting.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::value::SettingListItem;

/// The `address` of a Unix socket. A TCP address never has port 0.
const NO_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0);

/// A socket that the daemon opens for an app and passes to it by socket activation.
///
/// The two fields are a released interface, so a Unix socket is stored in them too. Use
/// [`Self::path`] to tell the kinds apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListenAddress {
    /// The socket's name in `LISTEN_FDNAMES`. The default is the port number. For a Unix socket this
    /// is `NAME:PATH`.
    pub name: String,
    pub address: SocketAddr,
}

impl ListenAddress {
    /// Returns the socket's name in `LISTEN_FDNAMES`.
    pub fn fd_name(&self) -> &str {
        self.name.split(':').next().unwrap_or_default()
    }

    /// Returns the path of a Unix socket, which may be relative to the app's working directory.
    pub fn path(&self) -> Option<&str> {
        self.name.split_once(':').map(|(_, path)| path)
    }
}

impl SettingListItem for ListenAddress {
    const PLACEHOLDER: &'static str = "ADDR";
    const FORMS: &'static str = "a port, an address or the path of a Unix socket, such as 8080, \
                                 127.0.0.1:8080, [::1]:8080 or ./app.sock, with an optional name in \
                                 front: http=8080";

    fn parse(text: &str) -> Option<Self> {
        let (name, address) = match text.split_once('=') {
            Some((name, address)) => (Some(name), address),
            None => (None, text),
        };

        if let Some(path) = parse_path(address) {
            let name = name.unwrap_or("unix");
            let listen = Self { name: format!("{name}:{path}"), address: NO_ADDRESS };
            return is_valid_name(name).then_some(listen);
        }

        let address = parse_socket_address(address)?;
        let name = name.map_or_else(|| address.port().to_string(), str::to_owned);
        (is_valid_name(&name) && address.port() != 0).then_some(Self { name, address })
    }
}

/// Parses `unix:PATH`, or a path that has a slash or ends in `.sock`.
fn parse_path(text: &str) -> Option<&str> {
    let looks_like_path = (text.contains('/') || text.ends_with(".sock")) && !text.contains(':');
    let path = text.strip_prefix("unix:").or(looks_like_path.then_some(text))?;
    let names_file = !path.is_empty() && !path.ends_with('/') && !path.contains('\0');
    names_file.then_some(path)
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
    fn a_unix_socket_has_a_name_and_a_path() {
        for (text, name, path) in [
            ("/run/app", "unix", "/run/app"),
            ("web=app.sock", "web", "app.sock"),
            ("unix:a:b", "unix", "a:b"),
        ] {
            let listen = ListenAddress::parse(text).unwrap();
            assert_eq!((listen.fd_name(), listen.path()), (name, Some(path)));
        }
        for text in ["unix:", "/run/", "http://localhost:80/x"] {
            assert_eq!(name_and_address(text), None, "{text}");
        }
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
