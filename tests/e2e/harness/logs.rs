//! Archives, the timeline, and what pmr reports about its transports.

use std::fs;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::Value;

use super::wait::poll;
use super::{Running, Sandbox};

/// What `seq` would print.
pub(crate) fn numbered(numbers: RangeInclusive<u32>) -> String {
    numbers.map(|number| format!("{number}\n")).collect()
}

/// Leaves out a last line that is still being written.
#[track_caller]
pub(crate) fn json_lines(text: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e}: {line:.300}"));
    text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(parse).collect()
}

/// One field of each record that has it.
pub(crate) fn texts<'a>(records: &'a [Value], field: &str) -> Vec<&'a str> {
    records.iter().filter_map(|record| record[field].as_str()).collect()
}

/// For texts too long to print: shows only where they part.
#[track_caller]
pub(crate) fn assert_same(found: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
    let (found, expected) = (found.as_ref(), expected.as_ref());
    if found != expected {
        let at = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        let [found, expected] = [found, expected].map(|all| {
            let part = &all[at.saturating_sub(60)..all.len().min(at + 200)];
            format!("{} bytes, \"{}\"", all.len(), part.escape_ascii())
        });
        panic!("they differ at byte {at}\n   found {found}\nexpected {expected}");
    }
}

/// Waits until `probe` gives exactly `expected`.
#[track_caller]
fn settles_on(expected: &[u8], probe: impl Fn() -> Vec<u8>) {
    if poll(|| (probe() == expected).then_some(())).is_none() {
        assert_same(probe(), expected);
    }
}

impl Sandbox {
    /// Writes `config.toml`.
    pub(crate) fn configure(&self, toml: &str) {
        self.sh(r#"mkdir -p -m 700 "$PMR_HOME""#);
        fs::write(self.home().join("config.toml"), toml).unwrap();
    }

    pub(crate) fn log_path(&self, file: &str) -> PathBuf {
        self.home().join("logs").join(file)
    }

    /// Waits until a file in the home's `logs`, or one given by its whole path, is exactly this.
    #[track_caller]
    pub(crate) fn expect_log(&self, file: &str, expected: impl AsRef<[u8]>) {
        settles_on(expected.as_ref(), || self.read_bytes(self.log_path(file)));
    }

    /// The same, for its archives followed by the file itself.
    #[track_caller]
    pub(crate) fn expect_history(&self, file: &str, expected: impl AsRef<[u8]>) {
        settles_on(expected.as_ref(), || self.history(file).into());
    }

    /// Waits until `pmr logs --nostream ARGS` prints exactly this.
    #[track_caller]
    pub(crate) fn expect_timeline(&self, args: &str, expected: impl AsRef<[u8]>) {
        settles_on(expected.as_ref(), || self.timeline(args).into());
    }

    #[track_caller]
    pub(crate) fn timeline(&self, args: &str) -> String {
        self.ok(&format!("logs --nostream {args}")).stdout
    }

    /// `pmr logs ARGS`, once it has shown `past`, and so is sure to miss nothing new.
    #[track_caller]
    pub(crate) fn follow(&self, args: &str, past: &str) -> Running {
        let follower = self.spawn(&format!("logs {args}"));
        follower.wait_for(past);
        follower
    }

    /// Sorted by name, which must put the oldest first.
    pub(crate) fn archives(&self, file: &str) -> Vec<PathBuf> {
        let path = self.log_path(file);
        let prefix = format!("{}__", path.file_stem().unwrap().display());
        let entries = fs::read_dir(path.parent().unwrap()).into_iter().flatten().flatten();
        let ours = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
        let mut archives: Vec<PathBuf> = ours.map(|entry| entry.path()).collect();
        archives.sort();
        archives
    }

    /// The archives and then the file, as `gzip` reads them. Empty if one was renamed meanwhile.
    pub(crate) fn history(&self, file: &str) -> String {
        let files = self.archives(file).into_iter().chain([self.log_path(file)]);
        let names: String =
            files.filter(|path| path.exists()).map(|it| format!(" '{}'", it.display())).collect();
        let mut gzip = self.shell(&format!("exec gzip -cdf {names}"));
        let output = gzip.try_finish().filter(|output| output.status.success());
        output.map(|output| output.stdout).unwrap_or_default()
    }

    /// Waits for a condition on what `jlist` says about one of the first app's transports.
    #[track_caller]
    pub(crate) fn wait_for_transport(
        &self,
        index: usize,
        what: &str,
        holds: impl Fn(&Value) -> bool,
    ) -> Value {
        let report = || self.slots()[0].pmr("logs")["transports"][index].clone();
        let Some(report) = poll(|| Some(report()).filter(|it| it.is_object() && holds(it))) else {
            panic!("timed out waiting until transport {index} {what}: {}", report());
        };
        report
    }

    #[track_caller]
    pub(crate) fn wait_for_fault(&self, index: usize) -> Value {
        self.wait_for_transport(index, "has a fault", |report| report["fault"].is_string())
    }

    /// Waits until the transport has delivered exactly `count` records, and is at rest.
    #[track_caller]
    pub(crate) fn wait_for_sent(&self, index: usize, count: usize) -> Value {
        self.wait_for_transport(index, &format!("has sent {count}"), |report| {
            report["sent"] == count && report["queued"] == 0 && report["fault"].is_null()
        })
    }

    /// Looks everywhere that pmr reports to a person.
    #[track_caller]
    pub(crate) fn assert_never_shown(&self, secret: &str) {
        let shown = self.sh(r#"set -e; exec 2>&1
            pmr list; pmr list --json; pmr describe all; pmr describe all --json; pmr jlist
            pmr logs --nostream --level trace --lines 1000
            cat "$PMR_HOME/pmr.log" "$PMR_HOME/events.log""#);
        let leak = shown.stdout.lines().find(|line| line.contains(secret));
        assert_eq!(leak, None, "{secret} is shown");
    }
}
