//! `pmr agent`: serves the requests of a pmr on another machine, which starts this command over
//! ssh.

use pmr_core::store::home::Home;

use crate::tools::fleet;
use crate::view::EarlyExit;

pub(crate) fn run(home: &Home) -> Result<(), EarlyExit> {
    Ok(fleet::agent::run(home)?)
}
