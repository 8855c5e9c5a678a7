//! `pmr agent`: handles the requests of a pmr on another machine until that pmr disconnects.

use std::process::Stdio;

use pmr_core::Result;
use pmr_core::store::home::Home;
use serde_json::{Value, json};

use super::deploy::agent::DeployAgent;
use super::protocol::AgentRequest;
use super::ssh::AgentConnection;
use crate::{client, own_binary};

/// Serves requests on standard input and output until the connection ends.
pub(crate) fn run(home: &Home) -> Result<()> {
    let connection = AgentConnection::open()?;
    let mut deploy_agent = DeployAgent::new(home, &connection);

    while let Some(request) = connection.next_request() {
        let reply = request
            .and_then(|request| handle_request(home, &connection, &mut deploy_agent, request));
        connection.send_reply(&reply);
    }

    deploy_agent.handle_disconnect();
    Ok(())
}

fn handle_request(
    home: &Home,
    connection: &AgentConnection,
    deploy_agent: &mut DeployAgent,
    request: AgentRequest,
) -> Result<Value> {
    match request {
        AgentRequest::Run { args } => {
            let mut pmr = own_binary::command()?;
            pmr.args(args).stdin(Stdio::null());
            let status = connection.run_command(pmr)?;
            Ok(Value::Bool(status.success()))
        }
        AgentRequest::List { targets } => {
            let targets = client::resolve_targets(home, &targets)?;
            let (rows, _daemon) = client::list_rows(home, targets)?;
            Ok(json!(rows))
        }
        AgentRequest::Deploy(step) => deploy_agent.handle_step(step),
    }
}
