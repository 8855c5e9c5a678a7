//! Files, rotation, `pmr logs` and transports.

mod alerts;
mod disk;
mod files;
mod following;
mod formats;
mod http;
mod permissions;
mod rotation;
mod second_tier;
mod secrets;
mod side_effects;
mod timeline;
mod transports;
mod volume;

use serde_json::Value;

use crate::harness::{Sandbox, json_lines, wait_for_value};

/// Lines that would break out of a quote, a header, a frame or a template if they were pasted in.
const HOSTILE: [&str; 12] = [
    r#"quotes " ' \ \" \n and "}, {"forged": "yes"#,
    "'); DROP TABLE logs; --",
    "{{app}} {{message}} ${HOME} %s %n $(touch pwned)",
    "a=1&forged=yes+%41",
    "nul \0 and \x1b[31mcolour",
    "return\rBcc: forged@example.org\r",
    ".",
    "RCPT TO:<forged@example.org>",
    "43 <8>1 - - forged - - - a frame of its own",
    "PMR_APP=forged",
    "žluťoučký 日本語 🦀",
    "the last hostile line",
];

fn hostile_text() -> String {
    HOSTILE.join("\n") + "\n"
}

/// A record may or may not keep the carriage return of a CRLF, but nothing else may change.
#[track_caller]
fn assert_hostile_intact(messages: &[&str]) {
    let messages: Vec<&str> = messages.iter().map(|line| line.trim_end_matches('\r')).collect();
    assert_eq!(messages, HOSTILE.map(|line| line.trim_end_matches('\r')));
}

/// Runs a command line to its end.
fn run_once(pmr: &Sandbox, name: &str, line: &str) {
    pmr.ok(&format!("start '{line}' --name {name} --no-autorestart --settle-time 1h"));
}

/// The URL of a transport that writes JSON to a file in the sandbox's folder.
fn json_file(pmr: &Sandbox, file: &str) -> String {
    format!("file://{}?format=json", pmr.folder().join(file).display())
}

/// Waits until a file of JSON lines holds `text`, and returns all its records.
#[track_caller]
fn records_up_to(pmr: &Sandbox, file: &str, text: &str) -> Vec<Value> {
    wait_for_value(&format!("{file} holds {text:?}"), || {
        let all = pmr.read(file);
        (all.contains(text) && all.ends_with('\n')).then(|| json_lines(&all))
    })
}

/// The first whole number in a text.
#[track_caller]
fn number_in(text: &str) -> u64 {
    let number = text.split_whitespace().find_map(|word| word.parse().ok());
    number.unwrap_or_else(|| panic!("no number in {text:?}"))
}

#[track_caller]
fn assert_matches(text: &str, pattern: &str) {
    let pattern = regex_lite::Regex::new(pattern).unwrap();
    assert!(pattern.is_match(text), "expected /{pattern}/ in:\n{text}");
}
