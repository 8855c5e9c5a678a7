//! Cluster mode: workers that share a port, and reloads that lose no request.

mod draining;
mod intercept;
mod node;
mod ports;
mod rollout;
mod unix_sockets;
mod unshared;
mod zero_downtime;
