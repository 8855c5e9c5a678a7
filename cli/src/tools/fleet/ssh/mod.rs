//! Both ends of an ssh connection: [`SshSession`] on the local machine, and [`AgentConnection`] on
//! the remote host.

mod agent_connection;
mod command;
mod host;
mod session;

pub(crate) use agent_connection::AgentConnection;
pub(crate) use command::ssh_command;
pub(crate) use host::RemoteHost;
pub(crate) use session::SshSession;
