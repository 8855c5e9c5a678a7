//! One-line descriptions of inputs and effects, for the daemon's debug log.
//!
//! A description holds only names, ids, numbers, addresses and the path of a changed file. It never
//! holds a spec, a plan or free text such as an error message, because any of those may contain the
//! value of an environment variable. Strings are quoted and escaped, so they cannot break the line.

use std::fmt::{self, Display, Formatter};

use pmr_core::event::{Event, EventKind, ExitKind};
use pmr_core::protocol::{ControlCommand, ScaleAmount};

use crate::{
    AppId, CommandAnswer, Effect, GenerationOutcome, Input, ResolveId, Routing, SeatId, Ticket,
    Trigger, WorkerEvent, WorkerId, WorkerLaunch,
};

impl Display for AppId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "app {}", self.0)
    }
}

impl Display for WorkerId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} worker {}", self.app, self.serial)
    }
}

impl Display for SeatId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "seat {}", self.serial)
    }
}

impl Display for ResolveId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} request {}", self.app, self.serial)
    }
}

impl Display for Ticket {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "ticket {}", self.0)
    }
}

impl Display for Input {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Command { ticket, command } => {
                write!(f, "{ticket}: ")?;
                write_command(f, command)
            }
            Self::Resolved { request, result: Ok(_) } => write!(f, "{request}: resolved"),
            Self::Resolved { request, result: Err(_) } => write!(f, "{request}: failed to resolve"),
            Self::Worker(worker, event) => {
                write!(f, "{worker}: ")?;
                write_worker_event(f, event)
            }
            Self::Trigger(app, trigger) => {
                write!(f, "{app}: ")?;
                write_trigger(f, trigger)
            }
            Self::DeadlineReached => f.write_str("deadline reached"),
            Self::Shutdown { drain: true } => f.write_str("drain and shut down"),
            Self::Shutdown { drain: false } => f.write_str("shut down"),
            Self::Resume => f.write_str("resume"),
            Self::MarkAutoRestored => f.write_str("mark the apps as restored automatically"),
        }
    }
}

impl Display for Effect {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resolve(task) => write!(f, "{}: resolve {:?}", task.id, task.spec.name),
            Self::Launch(launch) => write_launch(f, launch),
            Self::SetRouting(app, routing) => {
                write!(f, "{app}: ")?;
                write_routing(f, routing)
            }
            Self::WatchLoading(watch) => write!(f, "{}: watch loading", watch.worker),
            Self::StartProbing(worker) => write!(f, "{worker}: start probing"),
            Self::SetStandby(worker, true) => write!(f, "{worker}: go on standby"),
            Self::SetStandby(worker, false) => write!(f, "{worker}: return from standby"),
            Self::Drain(worker) => write!(f, "{worker}: drain"),
            Self::FinishRequests(worker) => write!(f, "{worker}: finish requests"),
            Self::Stop(worker) => write!(f, "{worker}: stop"),
            Self::Kill(worker) => write!(f, "{worker}: kill"),
            Self::Abandon(worker) => write!(f, "{worker}: abandon"),
            Self::Emit(event, Some(worker)) => {
                write!(f, "{worker}: ")?;
                write_event(f, event)
            }
            Self::Emit(event, None) => write_event(f, event),
            Self::SetGeneration(app, name, Some(generation)) => {
                write!(f, "{app}: set {name:?} to generation {}", generation.number)
            }
            Self::SetGeneration(app, name, None) => write!(f, "{app}: forget {name:?}"),
            Self::RecordOutcome(app, generation, outcome) => {
                let result =
                    if *outcome == GenerationOutcome::Passed { "passed" } else { "failed" };
                write!(f, "{app}: generation {} {result}", generation.number)
            }
            Self::RemoveHistory(name) => write!(f, "remove the history of {name:?}"),
            Self::Answer(ticket, answer) => {
                write!(f, "{ticket}: ")?;
                write_answer(f, answer)
            }
        }
    }
}

fn write_command(f: &mut Formatter<'_>, command: &ControlCommand) -> fmt::Result {
    match command {
        ControlCommand::Start(spec) => write!(f, "start {:?}", spec.name),
        ControlCommand::Apply { specs, overlap } => {
            let names: Vec<&String> = specs.iter().map(|spec| &spec.name).collect();
            let verb = if *overlap { "reload" } else { "restart" };
            write!(f, "start or {verb} {names:?}")
        }
        ControlCommand::Revert(specs) => {
            let names: Vec<&String> = specs.iter().map(|spec| &spec.name).collect();
            write!(f, "revert {names:?}")
        }
        ControlCommand::Restore(apps) => {
            let names: Vec<&String> = apps.iter().map(|app| &app.spec.name).collect();
            write!(f, "restore {names:?}")
        }
        ControlCommand::Reset { targets } => write!(f, "reset {targets:?}"),
        ControlCommand::Replace { targets, overlap: true, .. } => write!(f, "reload {targets:?}"),
        ControlCommand::Replace { targets, overlap: false, .. } => write!(f, "restart {targets:?}"),
        ControlCommand::Canary { reload, options } => {
            write_command(f, reload)?;
            write!(f, " as a canary at {}%", options.percent)
        }
        ControlCommand::Promote { targets } => write!(f, "promote {targets:?}"),
        ControlCommand::Rollback { targets, generation } => {
            write!(f, "roll back {targets:?} to {generation:?}")
        }
        ControlCommand::Scale { target, size } => match size {
            ScaleAmount::Exactly(count) => write!(f, "scale {target:?} to {count}"),
            ScaleAmount::By(change) => write!(f, "scale {target:?} by {change:+}"),
        },
        ControlCommand::Stop { targets } => write!(f, "stop {targets:?}"),
        ControlCommand::Delete { targets } => write!(f, "delete {targets:?}"),
    }
}

fn write_worker_event(f: &mut Formatter<'_>, event: &WorkerEvent) -> fmt::Result {
    match event {
        WorkerEvent::Launched { pid } => write!(f, "launched with pid {pid}"),
        WorkerEvent::Listening(addresses) => {
            let addresses: Vec<String> = addresses.iter().map(ToString::to_string).collect();
            write!(f, "listening on {addresses:?}")
        }
        WorkerEvent::Loaded { idle_for } => write!(f, "loaded, and idle for {idle_for}"),
        WorkerEvent::ReportedReady => f.write_str("reported ready"),
        WorkerEvent::Probed(Ok(())) => f.write_str("passed a probe"),
        WorkerEvent::Probed(Err(failure)) if failure.not_accepting => {
            f.write_str("did not accept a probe's connection")
        }
        WorkerEvent::Probed(Err(_)) => f.write_str("failed a probe"),
        WorkerEvent::Stalled(true) => f.write_str("stalled"),
        WorkerEvent::Stalled(false) => f.write_str("not stalled"),
        WorkerEvent::Drained => f.write_str("drained"),
        WorkerEvent::Daemonized(_) => f.write_str("daemonised"),
        WorkerEvent::Exited(ExitKind::Code(code)) => write!(f, "exited with code {code}"),
        WorkerEvent::Exited(ExitKind::Signal(signal)) => write!(f, "killed by {signal}"),
        WorkerEvent::Exited(ExitKind::LaunchError(_)) => f.write_str("failed to launch"),
        WorkerEvent::Exited(ExitKind::Unknown) => f.write_str("exited with an unknown status"),
        WorkerEvent::LeftQueue => f.write_str("left connections in its queue"),
        WorkerEvent::TreeExited => f.write_str("all processes exited"),
    }
}

fn write_trigger(f: &mut Formatter<'_>, trigger: &Trigger) -> fmt::Result {
    match trigger {
        Trigger::FileChanged(path) => write!(f, "file {path:?} changed"),
        Trigger::Schedule => f.write_str("schedule is due"),
        Trigger::ReloadSignal => f.write_str("reload signal"),
        Trigger::OverMemoryLimit { worker, used } => {
            write!(f, "worker {} is over its memory limit with {used} bytes", worker.serial)
        }
        Trigger::SocketShutDown(worker) => {
            write!(f, "a socket of worker {} is shut down", worker.serial)
        }
        Trigger::CpuLoad(percent) => write!(f, "CPU load is {percent:.0}%"),
        Trigger::Notice(_) => f.write_str("notice"),
    }
}

fn write_launch(f: &mut Formatter<'_>, launch: &WorkerLaunch) -> fmt::Result {
    let WorkerLaunch { worker, seat, slot, generation, .. } = launch;
    let name = &generation.spec.name;
    write!(f, "{worker}: launch {name:?}, generation {}, slot {slot}, {seat}", generation.number)
}

fn write_routing(f: &mut Formatter<'_>, routing: &Routing) -> fmt::Result {
    let seats: Vec<String> =
        routing.seats.iter().map(|(seat, state)| format!("{seat} {state:?}")).collect();
    write!(f, "route to [{}]", seats.join(", "))?;
    if let Some(percent) = routing.canary_percent {
        write!(f, ", canary at {percent}%")?;
    }
    if routing.is_closing {
        f.write_str(", closing")?;
    }
    Ok(())
}

fn write_event(f: &mut Formatter<'_>, event: &Event) -> fmt::Result {
    write!(f, "emit {} for {:?}", event.change.name(), event.app)?;
    if let Some(slot) = event.id {
        write!(f, ", slot {slot}")?;
    }
    if let EventKind::Exited(exit) = &event.change {
        write!(f, ", reason {}", exit.reason)?;
    }
    Ok(())
}

fn write_answer(f: &mut Formatter<'_>, answer: &CommandAnswer) -> fmt::Result {
    match answer {
        CommandAnswer::Refused(_) => f.write_str("refused"),
        CommandAnswer::Accepted { apps } => write!(f, "accepted for {apps:?}"),
        CommandAnswer::Finished { outcome, .. } => {
            let result = if outcome.error.is_some() { "failed" } else { "succeeded" };
            write!(f, "{result} for {:?}", outcome.app)
        }
    }
}
