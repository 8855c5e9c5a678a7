//! Malformed input to the parsers, and to a running daemon through its control socket and a
//! worker's IPC channel. The seeds are fixed, so a failure can be reproduced.

#[path = "../../fuzz/targets.rs"]
mod targets;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::{Sandbox, WAIT_TIMEOUT, in_private_network, wait_until};

/// Returns `count` generators, each with its own seed. `PMR_FUZZ_ROUNDS` multiplies the count.
fn seeded_rngs(count: u64) -> impl Iterator<Item = Rng> {
    let rounds: u64 = std::env::var("PMR_FUZZ_ROUNDS").map_or(1, |text| text.parse().unwrap());
    (0..count * rounds).map(Rng::with_seed)
}

/// Makes one random change to `bytes`. The first byte is never changed.
fn mutate_bytes(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let at = rng.usize(1..bytes.len());
    let other = rng.usize(..bytes.len());
    match rng.u8(..4) {
        0 => bytes[at] = rng.u8(..),
        1 if bytes.len() > 2 => {
            bytes.remove(at);
        }
        2 => {
            bytes.splice(at..at, *b"99999999999");
        }
        _ => bytes.insert(at, bytes[other]),
    }
}

/// Replaces one value somewhere in `json`, usually with an extreme value of the same type.
fn mutate_json(json: &mut Value, rng: &mut Rng) {
    let numbers = json!([0, 1, -1, 255, 65_536, i32::MIN, i32::MAX, u32::MAX, i64::MAX, u64::MAX]);
    let texts = json!(["", "all", "0", "idle", "\0", "\n", "é%", "::1%1", "${", "x".repeat(5000)]);
    let others = json!([null, true, false, [], {}, [[]], 0.5]);

    let mut children: Vec<&mut Value> = match json {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    if !children.is_empty() && rng.u8(..20) > 0 {
        let child = children.swap_remove(rng.usize(..children.len()));
        mutate_json(child, rng);
        return;
    }

    let choices = match json {
        _ if rng.u8(..8) == 0 => [numbers, texts, others][rng.usize(..3)].clone(),
        Value::Number(_) => numbers,
        Value::String(_) => texts,
        _ => others,
    };
    *json = rng.choice(choices.as_array().unwrap()).unwrap().clone();
}

/// Returns a random element of the array `samples`, with up to two mutations.
fn mutated_sample(samples: &Value, rng: &mut Rng) -> Value {
    let mut sample = rng.choice(samples.as_array().unwrap()).unwrap().clone();
    for _ in 0..rng.u8(..3) {
        mutate_json(&mut sample, rng);
    }
    sample
}

#[test]
fn the_parsers_survive_the_corpus_and_its_mutations() {
    let corpus = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fuzz/corpus");
    let mut sample_count = 0;
    for entry in fs::read_dir(corpus).unwrap() {
        let sample = fs::read(entry.unwrap().path()).unwrap();
        for mut rng in seeded_rngs(30) {
            let mut input = sample.clone();
            for _ in 0..4 {
                targets::run(&input);
                mutate_bytes(&mut input, &mut rng);
            }
        }
        sample_count += 1;
    }
    assert!(sample_count > 10);
}

#[test]
fn no_request_crashes_the_daemon() {
    let pmr = Sandbox::unprivileged().with_daemon();
    let before = pmr.daemon_and_keeper();

    let caller = json!({"env": [["PATH", "/usr/bin:/bin"], ["TZ", "UTC"]], "umask": 18, "cpus": 2,
        "limits": {"nofile": {"soft": 100, "hard": 100}}, "affinity": [0]});
    let settings = json!({"script": "idle.sh", "cwd": pmr.folder(), "instances": 1, "settle_time": 0,
        "kill_timeout": 10, "min_uptime": 1, "listen_timeout": 1, "drain_timeout": 1, "surge": 1,
        "exp_backoff_restart_delay": 100, "max_restarts": 1, "max_memory_restart": 1u64 << 40,
        "log_max_size": 100, "log_max_total": 1000, "log_retain": 1, "log_date_format": "YY",
        "cron_restart": "0 0 1 1 *", "depends_on": [], "namespace": "n", "args": ["a"],
        "health_check": {"command": "true", "interval": 1000, "timeout": 1000, "grace_period": 1,
            "healthy_threshold": 1, "unhealthy_threshold": 1},
        "autoscale": {"min": 1, "max": 2, "cpu": 50, "up_after": 1, "down_after": 1}});
    let spec = json!({"name": "idle", "settings": settings, "caller": caller});

    let control = |command| json!({"control": {"command": command, "wait": false}});
    let targets = json!({"targets": ["all"]});
    let requests = json!([
        control(json!({"start": spec})),
        control(json!({"apply": {"specs": [spec], "overlap": true}})),
        control(json!({"restore": [{"spec": spec, "stopped": false, "slots": ["running"]}]})),
        control(json!({"replace": {"targets": ["0"], "overlap": true, "amendment": {"settings": settings}}})),
        control(json!({"scale": {"target": "idle", "size": {"by": 1}}})),
        control(json!({"stop": targets})),
        control(json!({"reset": targets})),
        control(json!({"delete": targets})),
        {"list": {"targets": ["idle"], "with_env": true, "with_usage": true}},
        {"logs": {"apps": ["idle"], "slots": [["idle", 0]]}},
        {"tell": {"targets": ["0"], "message": {"signal": 28}}},
        {"tell": {"targets": ["0"], "message": {"input": "a"}}},
    ]);

    let mut accepted = 0;
    for mut rng in seeded_rngs(600) {
        let request = json!({"protocol": 1, "ticket": rng.u64(..), "request": mutated_sample(&requests, &mut rng)});
        let mut socket = UnixStream::connect(pmr.home().join("pmr.sock")).unwrap();
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        socket.write_all(format!("{request}\n").as_bytes()).unwrap();
        let response = BufReader::new(socket).lines().next();
        let response = response.unwrap_or_else(|| panic!("{request:.3000}")).unwrap();
        if !response.starts_with("{\"refused\"") {
            accepted += 1;
        }
    }
    assert!(accepted > 200, "only {accepted} got past the parser");
    assert_eq!(pmr.daemon_and_keeper(), before);
}

#[test]
fn no_ipc_message_from_a_worker_crashes_the_daemon() {
    // A mutated message may ask the daemon to bind any address.
    in_private_network(|| {
        let pmr = Sandbox::unprivileged().with_daemon();
        let before = pmr.daemon_and_keeper();

        let cluster_message = |act: &str, kind: Value, address: &str| {
            json!({"cmd": "NODE_CLUSTER", "act": act, "seq": 1, "index": 0, "addressType": kind,
                "address": address, "port": 2000, "fd": -1, "flags": 0, "data": {"a": 1},
                "key": "Some(\"::1\") 6 Some(-1) 0 Some(2000)", "readableAll": false})
        };
        let mut messages = vec![
            json!("ready"),
            json!({"type": "axm:action", "data": {"action_name": "a"}}),
            json!({"type": "axm:reply", "data": {"action_name": "a", "return": 1}}),
            json!({"type": "axm:monitor", "data": {"a": {"value": 1, "unit": "s"}, "b": 2}}),
        ];
        for act in ["queryServer", "listening", "close", "exitedAfterDisconnect"] {
            let addresses =
                [(json!(6), "::1"), (json!(4), "0.0.0.0"), (json!("udp4"), ""), (json!(-1), "s")];
            messages.extend(addresses.map(|(kind, address)| cluster_message(act, kind, address)));
        }

        let messages = Value::from(messages);
        let mut input = Vec::new();
        for mut rng in seeded_rngs(3000) {
            let mut line = mutated_sample(&messages, &mut rng).to_string().into_bytes();
            if line.len() > 2 && rng.u8(..10) == 0 {
                mutate_bytes(&mut line, &mut rng);
            }
            input.extend(line.into_iter().chain(*b"\n"));
        }
        input.extend(br#"{"cmd":"NODE_CLUSTER","act":"exitedAfterDisconnect","seq":"the end"}"#);
        fs::write(pmr.folder().join("said"), [input, b"\n".into()].concat()).unwrap();

        // A script takes the place of Node. It sends the input, and waits for the reply to the last
        // message.
        pmr.write_script(
            "node",
            r#"cat said >&3 & grep -qa "the end" <&3 && touch heard; exec sleep 600"#,
        );

        pmr.ok("start server.js -i 1 --interpreter ./node --no-wait");
        wait_until("all is answered", || pmr.folder().join("heard").exists());
        assert_eq!((pmr.daemon_and_keeper(), pmr.restart_counts()), (before, vec![0]));
    });
}
