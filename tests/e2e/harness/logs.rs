//! Reading log files, their archives, the output of `pmr logs`, and the state of transports.
//!
//! A `file` parameter is a name in `$PMR_HOME/logs`, such as `app-out.log`, or an absolute path.
//! A log's *history* is the text of its archives, oldest first, followed by the current file.
//! The *timeline* is what `pmr logs` prints: the lines and events of all apps in order of capture.

use std::fs;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::Value;

use super::wait::poll;
use super::{RunningCommand, Sandbox, assert_same_bytes, wait_until};

/// Returns one line for each number, as `seq` prints them.
pub(crate) fn numbered_lines(numbers: RangeInclusive<u32>) -> String {
    numbers.map(|number| format!("{number}\n")).collect()
}

/// Parses each line as JSON. A last line without a newline is still being written, and is left out.
#[track_caller]
pub(crate) fn json_lines(text: &str) -> Vec<Value> {
    let parse =
        |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line:.300}"));
    text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(parse).collect()
}

/// Returns the value of `field` in each record where that field is a string.
pub(crate) fn field_values<'a>(records: &'a [Value], field: &str) -> Vec<&'a str> {
    records.iter().filter_map(|record| record[field].as_str()).collect()
}

/// Waits until `read` returns exactly `expected`. On a timeout, the failure shows the difference.
#[track_caller]
fn wait_for_exact_bytes(expected: &[u8], read: impl Fn() -> Vec<u8>) {
    let timed_out = poll(|| (read() == expected).then_some(())).is_none();
    if timed_out {
        assert_same_bytes(read(), expected);
    }
}

impl Sandbox {
    pub(crate) fn log_path(&self, file: &str) -> PathBuf {
        self.home().join("logs").join(file)
    }

    /// Returns the text of a log file, which is empty if the file does not exist yet.
    pub(crate) fn log(&self, file: &str) -> String {
        self.read(self.log_path(file))
    }

    /// Returns the text of the daemon's own log, `pmr.log`.
    pub(crate) fn daemon_log(&self) -> String {
        self.read(self.home().join("pmr.log"))
    }

    /// Waits until a log file contains `text`, and returns the whole file.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, file: &str, text: &str) -> String {
        wait_until(&format!("{file} contains {text:?}"), || self.log(file).contains(text));
        self.log(file)
    }

    /// Waits until a log file is exactly `expected`.
    #[track_caller]
    pub(crate) fn wait_for_exact_log(&self, file: &str, expected: impl AsRef<[u8]>) {
        wait_for_exact_bytes(expected.as_ref(), || self.read_bytes(self.log_path(file)));
    }

    /// Returns the archives of a log file sorted by name, which must put the oldest first.
    pub(crate) fn archives(&self, file: &str) -> Vec<PathBuf> {
        let path = self.log_path(file);
        let prefix = format!("{}__", path.file_stem().unwrap().display());
        let Ok(entries) = fs::read_dir(path.parent().unwrap()) else {
            return Vec::new();
        };

        let mut archives: Vec<PathBuf> = entries
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix))
            .map(|entry| entry.path())
            .collect();
        archives.sort();
        archives
    }

    /// Returns the history of a log file, with compressed archives expanded by `gzip`.
    ///
    /// The result is empty if pmr renames one of the files while they are being read.
    pub(crate) fn log_history(&self, file: &str) -> String {
        let mut paths = self.archives(file);
        paths.push(self.log_path(file));
        paths.retain(|path| path.exists());
        let arguments: String = paths.iter().map(|path| format!(" '{}'", path.display())).collect();

        match self.spawn_shell(&format!("exec gzip -cdf {arguments}")).try_finish() {
            Some(output) if output.status.success() => output.stdout,
            _ => String::new(),
        }
    }

    /// Waits until the history of a log file is exactly `expected`.
    #[track_caller]
    pub(crate) fn wait_for_exact_history(&self, file: &str, expected: impl AsRef<[u8]>) {
        wait_for_exact_bytes(expected.as_ref(), || self.log_history(file).into());
    }

    /// Returns the output of `pmr logs --nostream ARGS`.
    #[track_caller]
    pub(crate) fn timeline(&self, args: &str) -> String {
        self.ok(&format!("logs --nostream {args}")).stdout
    }

    /// Waits until `pmr logs --nostream ARGS` prints exactly `expected`.
    #[track_caller]
    pub(crate) fn wait_for_exact_timeline(&self, args: &str, expected: impl AsRef<[u8]>) {
        wait_for_exact_bytes(expected.as_ref(), || self.timeline(args).into());
    }

    /// Starts `pmr logs ARGS`, and waits until it has printed `earlier_text`. From then on, the
    /// command is sure to print every new line.
    #[track_caller]
    pub(crate) fn follow_logs(&self, args: &str, earlier_text: &str) -> RunningCommand {
        let follower = self.spawn(&format!("logs {args}"));
        follower.wait_for(earlier_text);
        follower
    }

    /// Waits until `condition` accepts what `pmr jlist` reports about a transport, and returns that
    /// report. `index` is the transport's position among the transports of the first app.
    #[track_caller]
    pub(crate) fn wait_for_transport(
        &self,
        index: usize,
        description: &str,
        condition: impl Fn(&Value) -> bool,
    ) -> Value {
        let read_report = || self.slots()[0].pmr("logs")["transports"][index].clone();
        let is_accepted = |report: &Value| report.is_object() && condition(report);
        let Some(report) = poll(|| Some(read_report()).filter(is_accepted)) else {
            panic!("timed out waiting until transport {index} {description}: {}", read_report());
        };
        report
    }

    /// Waits until a transport reports an error in its `fault` field, and returns the report.
    #[track_caller]
    pub(crate) fn wait_for_transport_error(&self, index: usize) -> Value {
        self.wait_for_transport(index, "reports an error", |report| report["fault"].is_string())
    }

    /// Waits until a transport has sent exactly `count` records, and has an empty queue and no
    /// error. Returns the report.
    #[track_caller]
    pub(crate) fn wait_for_sent(&self, index: usize, count: usize) -> Value {
        self.wait_for_transport(index, &format!("has sent {count}"), |report| {
            report["sent"] == count && report["queued"] == 0 && report["fault"].is_null()
        })
    }

    /// Asserts that `secret` appears in none of the reports and logs that pmr shows to a person.
    #[track_caller]
    pub(crate) fn assert_never_shown(&self, secret: &str) {
        let output = self.sh(r#"set -e; exec 2>&1
            pmr list; pmr list --json; pmr describe all; pmr describe all --json; pmr jlist
            pmr logs --nostream --level trace --lines 1000
            cat "$PMR_HOME/pmr.log" "$PMR_HOME/events.log""#);
        let leak = output.stdout.lines().find(|line| line.contains(secret));
        assert_eq!(leak, None, "{secret} is shown");
    }
}
