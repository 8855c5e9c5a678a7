//! The hand-over for Node scripts: the daemon plays the primary of Node's `cluster` module.
//!
//! A worker that finds `NODE_UNIQUE_ID` in its environment does not bind. It sends `queryServer`
//! and expects a socket in return, then says `listening`, and at last `close`.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::rc::Rc;

use nix::errno::Errno;
use pmr_core::event::Address;
use pmr_core::plan::UserIdentity;
use pmr_engine::Generation;
use serde::Deserialize;
use serde_json::{Value, json};
use socket2::Socket;

use super::WorkerSockets;
use super::activation::DeclaredSocket;
use super::endpoint::Endpoint;
use super::group::{LONGEST_QUEUE, PoolSocket};
use super::shared::Want;

/// A message for the worker, and the socket that goes with it.
pub(crate) struct NodeReply {
    pub(crate) message: Value,
    pub(crate) socket: Option<Rc<Socket>>,
}

pub(crate) struct ClusterPrimary {
    sockets: Rc<WorkerSockets>,
    declared: Vec<DeclaredSocket>,
    umask: u32,
    identity: Option<UserIdentity>,
}

/// The addresses and inodes of the sockets that a worker has, by the key that it knows them by.
pub(crate) type SentSockets = BTreeMap<String, (Address, u64)>;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Message {
    act: String,
    seq: Value,
    key: String,
    /// Tells apart the servers of one worker that ask for the same thing.
    index: u32,
    address: Option<String>,
    port: Option<i32>,
    /// 4, 6, "udp4", "udp6", or -1 for a Unix socket.
    address_type: Value,
    fd: Option<i32>,
    flags: Option<u32>,
    data: Value,
    readable_all: bool,
    writable_all: bool,
}

impl Message {
    /// `listening` repeats the query with the port filled in, so the port cannot be part of this.
    fn server(&self) -> String {
        format!("{:?} {} {:?} {}", self.address, self.address_type, self.fd, self.index)
    }

    fn endpoint(&self) -> io::Result<Endpoint> {
        // `UV_TCP_IPV6ONLY`, and `UV_UDP_IPV6ONLY` too.
        let v6_only = self.flags.unwrap_or_default() & 1 != 0;
        let port = u16::try_from(self.port.unwrap_or_default()).map_err(|_| Errno::EINVAL)?;
        let Some(host) = self.address.as_deref().filter(|host| !host.is_empty()) else {
            return Ok(Endpoint::everywhere(port, v6_only));
        };
        let (ip, interface) = host.split_once('%').unwrap_or((host, ""));
        let address = match ip.parse().map_err(|_| Errno::EINVAL)? {
            IpAddr::V6(ip) if !interface.is_empty() => {
                SocketAddrV6::new(ip, port, 0, nix::net::if_::if_nametoindex(interface)?).into()
            }
            ip => SocketAddr::new(ip, port),
        };
        Ok(Endpoint::new(address, v6_only))
    }
}

impl ClusterPrimary {
    pub(crate) fn new(
        sockets: Rc<WorkerSockets>,
        declared: Vec<DeclaredSocket>,
        generation: &Generation,
    ) -> Self {
        let (umask, identity) =
            (generation.spec.caller.umask, generation.plan.command.identity.clone());
        Self { sockets, declared, umask, identity }
    }

    /// Takes a message whose `cmd` is `NODE_CLUSTER`. After a change of daemon it may come twice.
    pub(crate) async fn handle(
        &self,
        message: Value,
        handed: &mut SentSockets,
    ) -> Option<NodeReply> {
        let message: Message = serde_json::from_value(message).ok()?;
        let mut answer = json!({"cmd": "NODE_CLUSTER", "ack": message.seq});
        match message.act.as_str() {
            "queryServer" => match self.provide(&message, handed) {
                Ok((key, kind, data, socket)) => {
                    (answer["errno"], answer["key"], answer["data"]) = (json!(0), json!(key), data);
                    let message = json!({"cmd": "NODE_HANDLE", "type": kind, "msg": answer});
                    return Some(NodeReply { message, socket: Some(socket) });
                }
                Err(error) => {
                    answer["errno"] = json!(-error.raw_os_error().unwrap_or(libc::EINVAL))
                }
            },
            "listening" => {
                let server = message.server();
                let is_it = |key: &str, address: &Address| {
                    let port = message.port.unwrap_or_default();
                    let same_port = match address {
                        Address::Tcp(at) | Address::Udp(at) => i32::from(at.port()) == port,
                        Address::Unix(_) => true,
                    };
                    key.starts_with(&format!("{server} ")) && same_port
                };
                let (_, (address, inode)) = handed.iter().find(|(k, (a, _))| is_it(k, a))?;
                // Node's own `listen` has just shortened the queue.
                let _ = self.sockets.socket(*inode)?.socket.listen(LONGEST_QUEUE);
                self.sockets.reporter.report_listening(*inode, address.clone()).await;
                return None;
            }
            "close" => {
                let (_, inode) = handed.remove(&message.key)?;
                self.sockets.handle_closed(inode).await;
                return None;
            }
            "exitedAfterDisconnect" => {}
            _ => return None,
        }
        Some(NodeReply { message: answer, socket: None })
    }

    fn provide(
        &self,
        query: &Message,
        handed: &mut SentSockets,
    ) -> io::Result<(String, &'static str, Value, Rc<Socket>)> {
        let key = format!("{} {:?}", query.server(), query.port);
        let (kind, data, (address, given)) = match (&query.address_type, &query.address) {
            (Value::String(_), _) => {
                const UV_UDP_REUSEADDR: u32 = 4;
                let reuse_address = query.flags.unwrap_or_default() & UV_UDP_REUSEADDR != 0;
                let want = Want::Udp { endpoint: self.permit(query.endpoint()?)?, reuse_address };
                ("dgram.Native", Value::Null, self.share(&key, want)?)
            }
            (kind, Some(path)) if *kind == -1 => {
                let for_all =
                    0o444 * u32::from(query.readable_all) + 0o222 * u32::from(query.writable_all);
                let want = Want::Unix {
                    path: path.clone(),
                    mode: 0o777 & !self.umask | for_all,
                    owner: self.identity.clone(),
                };
                ("net.Native", Value::Null, self.share(&key, want)?)
            }
            _ => {
                let (endpoint, given, data) = self.claim_tcp(query, &key, handed)?;
                ("net.Native", data, (Address::Tcp(endpoint.address), given))
            }
        };
        // Node before 20 takes it as it is, and would then block in `accept`.
        given.socket.set_nonblocking(true)?;
        handed.insert(key.clone(), (address, given.inode));
        Ok((key, kind, data, given.socket))
    }

    /// A root daemon must not bind for a worker what the worker could not.
    fn permit(&self, endpoint: Endpoint) -> io::Result<Endpoint> {
        let is_unprivileged = self.identity.as_ref().is_some_and(|identity| identity.uid != 0);
        if is_unprivileged && endpoint.needs_privilege() {
            Err(Errno::EACCES.into())
        } else {
            Ok(endpoint)
        }
    }

    fn share(&self, key: &str, want: Want) -> io::Result<(Address, PoolSocket)> {
        self.sockets.update_pool(|pool, seat| pool.share(seat, key.to_owned(), want))
    }

    fn claim_tcp(
        &self,
        query: &Message,
        key: &str,
        handed: &SentSockets,
    ) -> io::Result<(Endpoint, PoolSocket, Value)> {
        let endpoint = match query.fd.filter(|&fd| fd >= 0) {
            Some(fd) => self.declared.iter().find(|d| d.fd == fd).ok_or(Errno::EBADF)?.endpoint,
            None => {
                // A declared address overrides the one in the code.
                let asked = query.endpoint()?;
                let mut declared = self.declared.iter().map(|declared| declared.endpoint);
                let exact = declared.clone().find(|&endpoint| endpoint == asked);
                exact
                    .or_else(|| declared.find(|d| d.overlaps(&asked)))
                    .map_or_else(|| self.permit(asked), Ok)?
            }
        };
        if handed
            .iter()
            .any(|(other, (at, _))| other != key && *at == Address::Tcp(endpoint.address))
        {
            return Err(Errno::EADDRINUSE.into());
        }
        let alias = (endpoint.address.port() == 0).then(|| key.to_owned());
        self.sockets.update_pool(|pool, seat| {
            let (endpoint, given) = pool.claim(seat, endpoint, alias)?;
            pool.listen(seat, endpoint)?;
            let data = pool.with_group(seat, endpoint, |group| {
                if group.node_data.is_null() {
                    group.node_data = query.data.clone();
                }
                group.node_data.clone()
            })?;
            Ok((endpoint, given, data))
        })
    }
}
