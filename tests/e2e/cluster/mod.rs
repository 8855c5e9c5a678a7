//! Cluster mode: workers that share a port, and reloads that lose no request.

mod balance;
mod draining;
mod finishing_requests;
mod intercept;
mod keep_alive;
mod node;
mod node_preload;
mod ports;
mod rollout;
mod unix_http;
mod unix_sockets;
mod unshared;
mod zero_downtime;
