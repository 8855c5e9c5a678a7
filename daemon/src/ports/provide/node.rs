//! Gives sockets to Node scripts. The daemon acts as the primary of Node's `cluster` module.
//!
//! A worker that finds `NODE_UNIQUE_ID` in its environment does not bind. For each server, it sends
//! these messages over Node's IPC channel:
//!
//! | Message | Meaning | Reply |
//! |---|---|---|
//! | `queryServer` | The worker wants a socket | The socket and a key for it, or an errno |
//! | `listening` | The worker accepts on the socket | None |
//! | `close` | The worker has closed the socket with this key | None |

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::rc::Rc;

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use pmr_core::event::Address;
use pmr_engine::Generation;
use serde::Deserialize;
use serde_json::{Value, json};
use socket2::Socket;

use super::activation::{self, DeclaredSocket};
use crate::ports::WorkerSockets;
use crate::ports::pool::{
    Endpoint, MAX_BACKLOG, PoolSocket, SharedSocketSpec, UnixRequest, resolve_path,
};

/// libuv's `UV_TCP_IPV6ONLY` and `UV_UDP_IPV6ONLY`, which have the same value.
const UV_IPV6ONLY: u32 = 1;
const UV_UDP_REUSEADDR: u32 = 4;

/// The `addressType` of a Unix socket.
const UNIX_ADDRESS_TYPE: i32 = -1;

/// A message for the worker, and the socket to send with it.
pub(crate) struct NodeReply {
    pub(crate) message: Value,
    pub(crate) socket: Option<Rc<Socket>>,
}

/// The address and inode of each socket that a worker has been sent, by the socket's key.
pub(crate) type SentSockets = BTreeMap<String, (Address, u64)>;

/// A message of the `cluster` module. Each kind uses only some of the fields.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ClusterMessage {
    /// The kind of message.
    act: String,
    /// The number that the reply must repeat as `ack`.
    seq: Value,
    key: String,
    /// Tells apart the servers of one worker that ask for the same address.
    index: u32,
    /// An IP address, or the path of a Unix socket.
    address: Option<String>,
    port: Option<i32>,
    /// 4 or 6 for TCP, "udp4" or "udp6" for UDP, or [`UNIX_ADDRESS_TYPE`].
    address_type: Value,
    /// The inherited descriptor on which the server wants to listen.
    fd: Option<i32>,
    flags: Option<u32>,
    /// The server's TLS ticket keys.
    data: Value,
    readable_all: bool,
    writable_all: bool,
}

impl ClusterMessage {
    /// Returns the key of the socket that a query asks for. Every worker of an app gets the same
    /// key for the same server. Keys are stored in the journal, so their form must not change.
    fn socket_key(&self) -> String {
        format!("{}{:?}", self.socket_key_prefix(), self.port)
    }

    /// Returns the key without its port. `listening` repeats the query with the real port in place
    /// of port 0, so only this part is the same in both.
    fn socket_key_prefix(&self) -> String {
        format!("{:?} {} {:?} {} ", self.address, self.address_type, self.fd, self.index)
    }

    fn has_port_of(&self, address: &Address) -> bool {
        match address {
            Address::Tcp(address) | Address::Udp(address) => {
                i32::from(address.port()) == self.port.unwrap_or_default()
            }
            Address::Unix(_) => true,
        }
    }

    fn has_flag(&self, flag: u32) -> bool {
        self.flags.unwrap_or_default() & flag != 0
    }

    fn is_udp(&self) -> bool {
        self.address_type.is_string()
    }

    fn unix_path(&self) -> Option<&str> {
        if self.address_type == UNIX_ADDRESS_TYPE { self.address.as_deref() } else { None }
    }

    /// Returns the TCP or UDP endpoint that a query asks for.
    fn endpoint(&self) -> io::Result<Endpoint> {
        let v6_only = self.has_flag(UV_IPV6ONLY);
        let port = u16::try_from(self.port.unwrap_or_default()).map_err(|_| Errno::EINVAL)?;
        let host = self.address.as_deref().unwrap_or_default();
        if host.is_empty() {
            return Ok(Endpoint::wildcard(port, v6_only));
        }

        // A link-local address names its interface, as in `fe80::1%eth0`.
        let (ip, interface) = host.split_once('%').unwrap_or((host, ""));
        let address = match ip.parse().map_err(|_| Errno::EINVAL)? {
            IpAddr::V6(ip) if !interface.is_empty() => {
                SocketAddrV6::new(ip, port, 0, if_nametoindex(interface)?).into()
            }
            ip => SocketAddr::new(ip, port),
        };
        Ok(Endpoint::new(address, v6_only))
    }

    /// Builds the part that all replies to this message have.
    fn acknowledgement(&self) -> Value {
        json!({"cmd": "NODE_CLUSTER", "ack": self.seq})
    }
}

/// The socket that answers a query.
struct ProvidedSocket {
    address: Address,
    socket: PoolSocket,
    /// The `data` that all workers on this address must use.
    data: Value,
}

/// Answers the cluster messages of one worker.
pub(crate) struct ClusterPrimary {
    sockets: Rc<WorkerSockets>,
    /// The sockets that the worker has inherited at launch.
    declared: Vec<DeclaredSocket>,
    /// The descriptor's number and the path of each Unix socket that it has inherited.
    declared_paths: Vec<(RawFd, String)>,
    cwd: PathBuf,
    umask: u32,
}

impl ClusterPrimary {
    pub(crate) fn new(
        sockets: Rc<WorkerSockets>,
        declared: Vec<DeclaredSocket>,
        generation: &Generation,
    ) -> Self {
        Self {
            sockets,
            declared,
            declared_paths: activation::declared_paths(generation),
            cwd: generation.plan.command.cwd.clone(),
            umask: generation.spec.caller.umask,
        }
    }

    /// Handles a message whose `cmd` is `NODE_CLUSTER`, and returns the reply if it needs one.
    ///
    /// After a change of daemon, the same message may be handled a second time.
    pub(crate) async fn handle(&self, message: Value, sent: &mut SentSockets) -> Option<NodeReply> {
        let mut message: ClusterMessage = serde_json::from_value(message).ok()?;
        // Node has made the path absolute. It is part of the key, which all releases must share.
        if let Some(path) = message.unix_path() {
            message.address = Some(self.sockets.frozen_paths.relocate(path));
        }
        match message.act.as_str() {
            "queryServer" => Some(self.handle_query(&message, sent).await),
            "listening" => {
                self.handle_listening(&message, sent).await;
                None
            }
            "close" => {
                if let Some((_, inode)) = sent.remove(&message.key) {
                    self.sockets.handle_closed(inode).await;
                }
                None
            }
            "exitedAfterDisconnect" => {
                Some(NodeReply { message: message.acknowledgement(), socket: None })
            }
            _ => None,
        }
    }

    async fn handle_query(&self, query: &ClusterMessage, sent: &mut SentSockets) -> NodeReply {
        let key = query.socket_key();
        let mut reply = query.acknowledgement();

        let provided = match self.provide_socket(query, &key, sent) {
            Ok(provided) => provided,
            Err(error) => {
                self.sockets.explain_refusal(&error).await;
                // libuv's error codes are negated errno values.
                reply["errno"] = json!(-error.raw_os_error().unwrap_or(libc::EINVAL));
                return NodeReply { message: reply, socket: None };
            }
        };
        sent.insert(key.clone(), (provided.address, provided.socket.inode));

        reply["errno"] = json!(0);
        reply["key"] = json!(key);
        reply["data"] = provided.data;
        let handle_type = if query.is_udp() { "dgram.Native" } else { "net.Native" };
        NodeReply {
            message: json!({"cmd": "NODE_HANDLE", "type": handle_type, "msg": reply}),
            socket: Some(provided.socket.socket),
        }
    }

    async fn handle_listening(&self, message: &ClusterMessage, sent: &SentSockets) {
        let key_prefix = message.socket_key_prefix();
        let found = sent.iter().find(|(key, (address, _))| {
            key.starts_with(&key_prefix) && message.has_port_of(address)
        });
        let Some((_, (address, inode))) = found else { return };

        // Node's own call to `listen` has just reduced the backlog.
        let Some(pooled) = self.sockets.socket(*inode) else { return };
        let _ = pooled.socket.listen(MAX_BACKLOG);
        // The report may have to wait, and must not keep the socket open meanwhile.
        drop(pooled);

        self.sockets.reporter.report_listening(*inode, address.clone()).await;
    }

    fn provide_socket(
        &self,
        query: &ClusterMessage,
        key: &str,
        sent: &SentSockets,
    ) -> io::Result<ProvidedSocket> {
        let provided = if query.is_udp() {
            self.claim_udp(query, key)?
        } else if let Some(declared) = self.declared_unix_socket(query) {
            declared
        } else if let Some(path) = query.unix_path() {
            let claim = || self.claim_unix(query, key, path, sent);
            self.sockets.frozen_paths.bind_with_link(path, claim)?
        } else {
            self.claim_tcp(query, key, sent)?
        };

        // Node before version 20 does not set this itself, and would block in `accept`.
        provided.socket.socket.set_nonblocking(true)?;
        Ok(provided)
    }

    /// Returns the inherited Unix socket that a query names by its descriptor or its path.
    fn declared_unix_socket(&self, query: &ClusterMessage) -> Option<ProvidedSocket> {
        let (_, path) = self.declared_paths.iter().find(|(fd, path)| {
            let has_path = |asked| resolve_path(asked, &self.cwd).is_ok_and(|asked| asked == *path);
            query.fd == Some(*fd) || query.unix_path().is_some_and(has_path)
        })?;
        let socket = self.sockets.read_pool(|pool| {
            let found = pool.unix_sockets(self.sockets.seat).find(|(known, _)| known == path);
            found.map(|(_, socket)| socket.clone())
        })?;
        Some(ProvidedSocket { address: Address::Unix(path.clone()), socket, data: Value::Null })
    }

    fn claim_udp(&self, query: &ClusterMessage, key: &str) -> io::Result<ProvidedSocket> {
        let endpoint = query.endpoint()?;
        self.check_may_bind(endpoint)?;
        let reuse_address = query.has_flag(UV_UDP_REUSEADDR);
        self.claim_shared(key, SharedSocketSpec::Udp { endpoint, reuse_address })
    }

    fn claim_unix(
        &self,
        query: &ClusterMessage,
        key: &str,
        path: &str,
        sent: &SentSockets,
    ) -> io::Result<ProvidedSocket> {
        let mut mode = 0o777 & !self.umask;
        if query.readable_all {
            mode |= 0o444;
        }
        if query.writable_all {
            mode |= 0o222;
        }
        let owner = self.sockets.identity.clone();

        // An abstract name cannot be steered. A socket that release 0.2 has opened stays in use.
        let is_shared = self.sockets.read_pool(|pool| pool.has_shared(self.sockets.seat.app, key));
        if is_shared || path.starts_with('\0') {
            let spec = SharedSocketSpec::Unix { path: path.to_owned(), mode, owner };
            return self.claim_shared(key, spec);
        }

        let request = UnixRequest {
            path: resolve_path(path, &self.cwd)?,
            cwd: self.cwd.clone(),
            given_name: path.into(),
            mode,
            owner,
            generation: self.sockets.generation,
            sees_file_changes: false,
        };
        let address = Address::Unix(request.path.clone());
        check_unused(&address, key, sent)?;
        self.sockets.update_pool(|pool, seat| {
            let socket = pool.claim_unix(seat, &request)?.socket;
            pool.listen_unix(seat, socket.inode)?;
            Ok(ProvidedSocket { address, socket, data: Value::Null })
        })
    }

    fn claim_shared(&self, key: &str, spec: SharedSocketSpec) -> io::Result<ProvidedSocket> {
        let (address, socket) =
            self.sockets.update_pool(|pool, seat| pool.claim_shared(seat, key.to_owned(), spec))?;
        Ok(ProvidedSocket { address, socket, data: Value::Null })
    }

    fn claim_tcp(
        &self,
        query: &ClusterMessage,
        key: &str,
        sent: &SentSockets,
    ) -> io::Result<ProvidedSocket> {
        let endpoint = self.tcp_endpoint(query)?;
        check_unused(&Address::Tcp(endpoint.address), key, sent)?;

        // As in Node's own cluster, all workers that ask for port 0 get the same port.
        let alias = if endpoint.address.port() == 0 { Some(key.to_owned()) } else { None };
        self.sockets.update_pool(|pool, seat| {
            let (endpoint, socket) = pool.claim_tcp(seat, endpoint, alias)?;
            pool.listen(seat, endpoint)?;
            let data = pool.share_node_data(seat, endpoint, &query.data)?;
            Ok(ProvidedSocket { address: Address::Tcp(endpoint.address), socket, data })
        })
    }

    /// Chooses the endpoint for a TCP query. A declared address overrides an overlapping one that
    /// the script asks for.
    fn tcp_endpoint(&self, query: &ClusterMessage) -> io::Result<Endpoint> {
        if let Some(fd) = query.fd.filter(|&fd| fd >= 0) {
            let declared = self.declared.iter().find(|declared| declared.fd == fd);
            return Ok(declared.ok_or(Errno::EBADF)?.endpoint);
        }

        let requested = query.endpoint()?;
        if self.declared.iter().any(|declared| declared.endpoint == requested) {
            return Ok(requested);
        }
        let overlapping =
            self.declared.iter().find(|declared| declared.endpoint.overlaps(&requested));
        if let Some(declared) = overlapping {
            return Ok(declared.endpoint);
        }

        self.check_may_bind(requested)?;
        Ok(requested)
    }

    /// Keeps a root daemon from binding a port that the worker could not bind itself.
    fn check_may_bind(&self, endpoint: Endpoint) -> io::Result<()> {
        let is_unprivileged =
            self.sockets.identity.as_ref().is_some_and(|identity| identity.uid != 0);
        if is_unprivileged && endpoint.needs_privilege() {
            return Err(Errno::EACCES.into());
        }
        Ok(())
    }
}

/// Fails if another server of the same worker has the address.
fn check_unused(address: &Address, key: &str, sent: &SentSockets) -> io::Result<()> {
    let is_used = sent.iter().any(|(other_key, (other, _))| other_key != key && other == address);
    if is_used { Err(Errno::EADDRINUSE.into()) } else { Ok(()) }
}
