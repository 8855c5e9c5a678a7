//! `pmr agent`: carries out the orders of a pmr on another machine, for as long as that is connected.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use pmr_core::Result;
use pmr_core::home::Home;
use serde_json::{Value, json};

use super::{Link, Order};
use crate::deploy::Visit;
use crate::{inspect, targets, update};

pub(crate) fn run(home: &Home) -> Result<()> {
    let link = Link::open()?;
    let mut visit = Visit::new(home, &link);
    while let Some(order) = link.next_order() {
        link.answer(&order.and_then(|order| obey(home, &link, &mut visit, order)));
    }
    visit.end();
    Ok(())
}

fn obey(home: &Home, link: &Link, visit: &mut Visit, order: Order) -> Result<Value> {
    match order {
        Order::Run { words } => {
            let mut pmr = own_command()?;
            pmr.args(words).stdin(Stdio::null());
            Ok(link.run(pmr)?.success().into())
        }
        Order::List { targets } => {
            Ok(json!(inspect::rows(home, targets::resolve(home, &targets)?)?.0))
        }
        Order::Deploy(step) => visit.take(step),
    }
}

pub(crate) fn own_command() -> Result<Command> {
    let mut pmr = Command::new(update::own_binary()?);
    pmr.arg0("pmr");
    Ok(pmr)
}
