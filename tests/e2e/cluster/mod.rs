//! Cluster mode: workers that share a port, and reloads that lose no request.

mod draining;
mod intercept;
mod node;
mod node_preload;
mod ports;
mod rollout;
mod unix_sockets;
mod unshared;
mod zero_downtime;
