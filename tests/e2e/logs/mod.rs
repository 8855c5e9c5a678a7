//! Log files, rotation, `pmr logs` and transports.

mod alerts;
mod buffering;
mod disk;
mod files;
mod following;
mod formats;
mod hand_over;
mod http;
mod mail;
mod permissions;
mod proxy;
mod recipes;
mod rotation;
mod second_tier;
mod secrets;
mod side_effects;
mod timeline;
mod transports;
mod volume;

use serde_json::Value;

use crate::harness::{Sandbox, json_lines, wait_for_value};

/// Lines that would break out of a quoted string, a header, a frame or a template if pmr inserted
/// them without escaping.
const HOSTILE_LINES: [&str; 12] = [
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
    HOSTILE_LINES.join("\n") + "\n"
}

/// Asserts that `messages` are the hostile lines. Only the carriage return of a CRLF may be lost.
#[track_caller]
fn assert_hostile_intact(messages: &[&str]) {
    let messages: Vec<&str> = messages.iter().map(|line| line.trim_end_matches('\r')).collect();
    assert_eq!(messages, HOSTILE_LINES.map(|line| line.trim_end_matches('\r')));
}

/// Starts a shell line as the app `name`, and waits until the app has exited.
fn run_once(pmr: &Sandbox, name: &str, line: &str) {
    pmr.ok(&format!("start '{line}' --name {name} --no-autorestart --settle-time 1h"));
}

/// Returns the URL of a transport that writes JSON lines to a file in the sandbox's folder.
fn json_file_url(pmr: &Sandbox, file: &str) -> String {
    format!("file://{}?format=json", pmr.folder().join(file).display())
}

/// Waits until a file of JSON lines contains `text`, and returns all of its records.
#[track_caller]
fn wait_for_records(pmr: &Sandbox, file: &str, text: &str) -> Vec<Value> {
    wait_for_value(&format!("{file} holds {text:?}"), || {
        let content = pmr.read(file);
        if content.contains(text) && content.ends_with('\n') {
            Some(json_lines(&content))
        } else {
            None
        }
    })
}

/// Returns the first word of `text` that is an integer.
#[track_caller]
fn first_number(text: &str) -> u64 {
    let number = text.split_whitespace().find_map(|word| word.parse().ok());
    number.unwrap_or_else(|| panic!("no number in {text:?}"))
}

#[track_caller]
fn assert_matches(text: &str, pattern: &str) {
    let pattern = regex_lite::Regex::new(pattern).unwrap();
    assert!(pattern.is_match(text), "expected /{pattern}/ in:\n{text}");
}
