//! Keeps the connections of each cluster evenly spread over its workers.
//!
//! One task samples the connections of all clusters. It gives more weight in steering to the workers
//! that hold fewer, and has workers with too many busy keep-alive clients tell some to reconnect.
//!
//! Nothing here is recorded in the journal. The next daemon finds it all out from its first samples.
//!
//! | File | Job |
//! |---|---|
//! | [`sampling`] | The task, and how often it samples |
//! | [`app`] | Gives one app's samples to its policy, and carries out the decisions |
//! | [`member`] | One worker that takes part, and its tracer |
//! | [`policy`] | Decides when clients move, and by which means. Makes no system call |
//! | [`decide`] | Works out weights and moves from counts. Makes no system call |
//! | [`canary`] | Works out the moves that give a canary its share. Makes no system call |

mod app;
mod canary;
mod decide;
mod member;
mod policy;
mod sampling;

pub(super) use member::BalancedWorker;
pub(crate) use member::BalancedWorkers;
pub(super) use sampling::run;
