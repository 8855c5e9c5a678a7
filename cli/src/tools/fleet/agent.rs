//! `pmr agent`: carries out the orders of a pmr on another machine, for as long as that is
//! connected.

use std::process::Stdio;

use pmr_core::Result;
use pmr_core::store::home::Home;
use serde_json::{Value, json};

use super::deploy::agent::AgentSession;
use super::protocol::AgentRequest;
use super::ssh::AgentConnection;
use crate::{client, own_binary};

pub(crate) fn run(home: &Home) -> Result<()> {
    let link = AgentConnection::open()?;
    let mut visit = AgentSession::new(home, &link);
    while let Some(order) = link.next_request() {
        link.send_reply(&order.and_then(|order| obey(home, &link, &mut visit, order)));
    }
    visit.close();
    Ok(())
}

fn obey(
    home: &Home,
    link: &AgentConnection,
    visit: &mut AgentSession,
    order: AgentRequest,
) -> Result<Value> {
    match order {
        AgentRequest::Run { words } => {
            let mut pmr = own_binary::command()?;
            pmr.args(words).stdin(Stdio::null());
            Ok(link.run_command(pmr)?.success().into())
        }
        AgentRequest::List { targets } => {
            Ok(json!(client::list_rows(home, client::resolve_targets(home, &targets)?)?.0))
        }
        AgentRequest::Deploy(step) => visit.handle_step(step),
    }
}
