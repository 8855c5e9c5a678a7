//! `pmr --host a,b COMMAND`: the same command on each host, and one table or stream of it all.

use std::ffi::OsString;
use std::io::{
    Write, {self},
};
use std::sync::OnceLock;
use std::sync::mpsc::{
    Receiver, SyncSender, {self},
};
use std::thread;

use pmr_core::process_file::deploy::{
    SshOptions, {self},
};
use pmr_core::protocol::report::WorkerRow;
use pmr_core::{Error, Result};
use serde_json::{Map, Value, json};

use super::protocol::{AgentRequest, LineTag};
use super::ssh::{RemoteHost, SshSession};
use crate::args::{
    CliCommand, ListArgs, {self},
};
use crate::view::{
    EarlyExit, Output, {self},
};

/// What a command's output is made into.
enum MergeFormat<'a> {
    /// The table of workers.
    Table(&'a ListArgs),
    /// Each host's lines in turn.
    Lines,
    /// One array of all that the hosts have printed.
    Json {
        is_indented: bool,
    },
    /// Past lines in the order of their stamps, and then lines as they come.
    Timeline,
    Stream,
}

struct FanOut<'a> {
    /// What to run, unless the table is all that is wanted.
    words: Option<Vec<String>>,
    /// Then hosts take turns, so that a restart never has them all down.
    changes: bool,
    shape: MergeFormat<'a>,
    output: &'a Output,
}

/// A stamp, and the line as it is to be shown.
type StampedLine = (u64, Vec<u8>);

/// What one host has given.
#[derive(Default)]
struct HostResult {
    has_succeeded: bool,
    lines: Vec<Vec<u8>>,
    rows: Option<Vec<WorkerRow>>,
}

/// `typed` is the whole command line, with `--host` first.
pub(crate) fn run(
    output: &Output,
    hosts: Vec<String>,
    command: &CliCommand,
    typed: &[OsString],
) -> Result<(), EarlyExit> {
    let words = &typed[1 + args::count_host_args(&typed[1..])..];
    let words = words.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    let hosts =
        deploy::validate_hosts(hosts).map_err(|fault| Error::new(format!("--host: {fault}")))?;
    let (hosts, all) = (RemoteHost::from_names(&hosts, output), ListArgs::default());
    let job = FanOut::new(command, words, &all, output)?;
    let harvests = match job.shape {
        MergeFormat::Timeline | MergeFormat::Stream => job.follow(&hosts),
        _ => job.gather(&hosts),
    };
    let is_success = harvests.iter().all(|harvest| harvest.has_succeeded);
    job.present(Vec::from_iter(hosts.iter().zip(harvests)))?;
    if is_success { Ok(()) } else { Err(EarlyExit::Reported) }
}

impl<'a> FanOut<'a> {
    fn new(
        command: &'a CliCommand,
        mut words: Vec<String>,
        all: &'a ListArgs,
        output: &'a Output,
    ) -> Result<Self> {
        use CliCommand::*;
        let (changes, shape) = match command {
            Start { options, .. } | Restart { options, .. } | Reload { options, .. }
                if options.attach || options.pm2.no_daemon =>
            {
                return Err(Error::new("--attach and --no-daemon do not work with --host")
                    .next("Follow the apps with `pmr --host HOSTS logs`"));
            }
            Start { .. }
            | Restart { .. }
            | Reload { .. }
            | Stop(_)
            | Delete(_)
            | Reset(_)
            | Scale { .. }
            | Resurrect { no_daemon: false } => (true, MergeFormat::Table(all)),
            Kill
            | Save { .. }
            | Update
            | Flush { .. }
            | ReloadLogs
            | SendSignal { .. }
            | Send { .. }
            | Trigger { .. } => (true, MergeFormat::Lines),
            List(options) if !options.mini_list => (false, MergeFormat::Table(options)),
            List(_)
            | Describe { .. }
            | Env { .. }
            | Id { .. }
            | Pid { .. }
            | Ping { .. }
            | Doctor { .. }
            | Check(_) => (false, MergeFormat::Lines),
            Jlist(_) => (false, MergeFormat::Json { is_indented: false }),
            Prettylist(_) => (false, MergeFormat::Json { is_indented: true }),
            Logs(_) => {
                words.insert(1, "--stamped".to_owned());
                (false, MergeFormat::Timeline)
            }
            Events { .. } => (false, MergeFormat::Stream),
            Unknown(words) => return Err(args::unknown_command_error(&words[0])),
            Monit
            | Metrics { .. }
            | Inspect { .. }
            | Attach { .. }
            | Init { .. }
            | Schema
            | Dev { .. }
            | Resurrect { no_daemon: true }
            | Runtime { .. }
            | Deploy(_)
            | Export(_)
            | Agent
            | Startup(_)
            | Unstartup(_)
            | Completion { .. }
            | ManPages { .. }
            | Import { .. }
            | Install { .. }
            | Set { .. }
            | Unset { .. }
            | Get { .. }
            | Daemon(_) => {
                return Err(Error::new(format!("{} does not work with --host", words[0]))
                    .next(format!("Run `ssh -t HOST pmr {}`", words[0])));
            }
        };
        let shape = match shape {
            MergeFormat::Table(_) | MergeFormat::Lines if output.json => {
                MergeFormat::Json { is_indented: false }
            }
            shape => shape,
        };
        let is_only_table = !changes && matches!(shape, MergeFormat::Table(_));
        Ok(Self { words: Some(words).filter(|_| !is_only_table), changes, shape, output })
    }

    fn gather(&self, hosts: &[RemoteHost]) -> Vec<HostResult> {
        let visit = |host: &RemoteHost| {
            let mut harvest = HostResult::default();
            if let Err(error) = self.reap(host, &mut harvest) {
                host.print_error(&error);
                harvest.has_succeeded = false;
            }
            harvest
        };
        if self.changes {
            return hosts.iter().map(visit).collect();
        }
        thread::scope(|threads| {
            let visits = Vec::from_iter(hosts.iter().map(|host| threads.spawn(|| visit(host))));
            visits.into_iter().map(|visit| visit.join().unwrap_or_default()).collect()
        })
    }

    fn reap(&self, host: &RemoteHost, harvest: &mut HostResult) -> Result<()> {
        let mut session = SshSession::open(host, &SshOptions::default())?;
        harvest.has_succeeded = match self.words.clone() {
            None => true,
            Some(words) => {
                session.request(&AgentRequest::Run { words }, |tag, line| match tag {
                    LineTag::Stdout => harvest.lines.push(line.to_owned()),
                    _ => drop(host.print_line(tag, line)),
                })?
            }
        };
        if let MergeFormat::Table(ListArgs { targets, .. }) = self.shape {
            harvest.rows =
                Some(session.request(&AgentRequest::List { targets: targets.clone() }, |_, _| {})?);
        }
        Ok(())
    }

    fn present(&self, harvests: Vec<(&RemoteHost, HostResult)>) -> Result<(), EarlyExit> {
        let is_success = harvests.iter().all(|(_, harvest)| harvest.has_succeeded);
        match self.shape {
            // After a failure the table would push the reason out of sight.
            MergeFormat::Table(_) if self.changes && (self.output.silent || !is_success) => Ok(()),
            MergeFormat::Table(options) => {
                let answered = harvests.iter().filter_map(|(host, harvest)| {
                    Some((host.name.as_str(), harvest.rows.as_deref()?))
                });
                match Vec::from_iter(answered) {
                    answered if answered.is_empty() => Ok(()),
                    answered => self.output.print_line(view::format_multi_host_table(
                        &answered,
                        options.sort,
                        self.output.stdout,
                    )),
                }
            }
            MergeFormat::Json { is_indented } => {
                let items = harvests.iter().flat_map(|(host, harvest)| {
                    let items = match serde_json::from_slice(&harvest.lines.concat()) {
                        Ok(Value::Array(items)) => items,
                        other => Vec::from_iter(other),
                    };
                    items.into_iter().map(|item| with_host(host, item))
                });
                match Value::from_iter(items) {
                    all if is_indented => self.output.print_line(format_args!("{all:#}")),
                    all => self.output.print_json(&all),
                }
            }
            _ => Ok(harvests.iter().try_for_each(|(host, harvest)| {
                harvest.lines.iter().try_for_each(|line| host.print_line(LineTag::Stdout, line))
            })?),
        }
    }

    fn follow(&self, hosts: &[RemoteHost]) -> Vec<HostResult> {
        view::exit_when_stdout_closes();
        let past_is_over = OnceLock::new();
        thread::scope(|threads| {
            let (mut pasts, mut followers) = (Vec::new(), Vec::new());
            for host in hosts {
                let (sender, past) = mpsc::sync_channel(256);
                let sender = matches!(self.shape, MergeFormat::Timeline).then_some(sender);
                let past_is_over = &past_is_over;
                followers.push(threads.spawn(move || self.listen(host, sender, past_is_over)));
                pasts.push((host, past));
            }
            self.merge(pasts);
            let _ = past_is_over.set(());
            let harvest = |has_succeeded| HostResult { has_succeeded, ..HostResult::default() };
            followers.into_iter().map(|it| harvest(it.join().unwrap_or(false))).collect()
        })
    }

    /// Returns whether the command has succeeded.
    fn listen(
        &self,
        host: &RemoteHost,
        mut past: Option<SyncSender<StampedLine>>,
        past_is_over: &OnceLock<()>,
    ) -> bool {
        let hear = |tag: LineTag, line: &[u8]| match (tag, &past, view::split_stamp(line)) {
            (LineTag::Stdout, Some(past), Some((stamp, text))) => {
                _ = past.send((stamp, text.into()))
            }
            (LineTag::Stdout, Some(_), None) => past = None,
            (LineTag::Stdout, None, _) => {
                past_is_over.wait();
                self.print(host, line);
            }
            _ => _ = host.print_line(tag, line),
        };
        let order = AgentRequest::Run { words: self.words.clone().unwrap_or_default() };
        let result = SshSession::open(host, &SshOptions::default())
            .and_then(|mut it| it.request(&order, hear));
        result.inspect_err(|error| host.print_error(error)).unwrap_or(false)
    }

    fn merge(&self, pasts: Vec<(&RemoteHost, Receiver<StampedLine>)>) {
        let mut pasts = Vec::from_iter(pasts.iter().map(|(host, it)| (host, it.iter().peekable())));
        loop {
            let heads = pasts.iter_mut().filter_map(|past| Some((past.1.peek()?.0, past)));
            let Some((_, (host, past))) = heads.min_by_key(|(stamp, _)| *stamp) else { return };
            past.next().into_iter().for_each(|(_, line)| self.print(host, &line));
        }
    }

    /// If nobody reads it, [`view::exit_when_stdout_closes`] ends us.
    fn print(&self, host: &RemoteHost, line: &[u8]) {
        let _ = match self.output.json.then(|| serde_json::from_slice(line).ok()).flatten() {
            Some(item) => io::stdout().write_all(format!("{}\n", with_host(host, item)).as_bytes()),
            None => host.print_line(LineTag::Stdout, line),
        };
    }
}

fn with_host(host: &RemoteHost, item: Value) -> Value {
    let members = match item {
        Value::Object(members) => members,
        other => Map::from_iter([("value".to_owned(), other)]),
    };
    Value::Object([("host".to_owned(), json!(host.name))].into_iter().chain(members).collect())
}
