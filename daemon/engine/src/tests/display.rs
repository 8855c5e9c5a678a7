//! Tests the descriptions of inputs and effects that go to the debug log.

use pmr_core::Error;
use pmr_core::event::ExitKind;
use pmr_core::protocol::ControlCommand;
use serde_json::json;

use super::world::*;
use crate::{CommandAnswer, Effect, Input, ProbeFailure, Ticket, Trigger, WorkerEvent};

const SECRET: &str = "hunter2";

fn assert_no_secret(world: &World) {
    for line in &world.debug_log {
        assert!(!line.contains(SECRET), "{line}");
    }
}

#[test]
fn a_start_is_described_step_by_step() {
    let world = World::running(Release::server(), json!({}));
    let expected = [
        r#"ticket 1: start "web""#,
        r#"ticket 1: accepted for ["web"]"#,
        r#"app 1: route to [seat 2 Waiting]"#,
        r#"app 1 request 3: resolve "web""#,
        r#"app 1 request 3: resolved"#,
        r#"app 1: set "web" to generation 1"#,
        r#"emit rollout_started for "web""#,
        r#"app 1 worker 4: launch "web", generation 1, slot 0, seat 2"#,
        r#"app 1 worker 4: launched with pid 4"#,
        r#"app 1 worker 4: emit launched for "web", slot 0"#,
        r#"app 1 worker 4: watch loading"#,
        r#"app 1 worker 4: listening on ["[::]:80"]"#,
        r#"app 1: route to [seat 2 Serving]"#,
        r#"app 1 worker 4: emit listening for "web", slot 0"#,
        r#"app 1 worker 4: watch loading"#,
        r#"app 1 worker 4: emit online for "web", slot 0"#,
        r#"app 1 worker 4: loaded, and idle for 40ms"#,
        r#"app 1: generation 1 passed"#,
        r#"emit rollout_finished for "web""#,
        r#"ticket 1: succeeded for "web""#,
    ];
    assert_eq!(world.debug_log, expected);
}

#[test]
fn a_secret_in_a_spec_is_never_printed() {
    let settings = json!({"instances": 2, "env": {"TOKEN": SECRET}, "args": [SECRET]});
    let mut world = World::running(Release::server(), settings.clone());
    let saved = world.engine.saved_apps();
    assert!(serde_json::to_string(&saved).unwrap().contains(SECRET));

    world.run(reload("web", settings));
    world.run(ControlCommand::Apply { specs: vec![saved[0].spec.clone()], overlap: false });
    world.run(ControlCommand::Delete { targets: vec![] });
    world.run(ControlCommand::Restore(saved));

    assert_no_secret(&world);
}

#[test]
fn a_secret_in_an_error_message_is_never_printed() {
    let settings = json!({"health_check": {"http": "/", "interval": 1000}});
    let mut world = World::running(Release::server(), settings);
    let worker = world.oldest_worker();

    let failure = ProbeFailure { cause: SECRET.into(), not_accepting: false };
    world.handle_input(Input::Worker(worker, WorkerEvent::Probed(Err(failure))));
    world.handle_input(Input::Worker(
        worker,
        WorkerEvent::Exited(ExitKind::LaunchError(SECRET.into())),
    ));
    world.trigger(Trigger::Notice(SECRET.into()));
    let events_with_secret =
        world.events.iter().filter(|(_, event)| event.to_string().contains(SECRET));
    assert_eq!(events_with_secret.count(), 3);
    assert_no_secret(&world);

    let refusal = Effect::Answer(Ticket(7), CommandAnswer::Refused(Error::new(SECRET)));
    assert_eq!(refusal.to_string(), "ticket 7: refused");
}

#[test]
fn a_newline_in_a_name_does_not_break_the_line() {
    let command = ControlCommand::Stop { targets: vec!["a\nb".into()] };
    let input = Input::Command { ticket: Ticket(1), command };
    assert_eq!(input.to_string(), r#"ticket 1: stop ["a\nb"]"#);
}
