//! `pmr --host a,b COMMAND`: the same command on each host, and one table or stream of it all.

use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use pmr_core::file::deploy::{self, Login};
use pmr_core::report::Row;
use pmr_core::{Error, Result};
use serde_json::{Map, Value, json};

use super::{Host, Order, Session, Tag};
use crate::args::{Command, ListOptions};
use crate::output::{Halt, Output};
use crate::{logs, view};

/// What a command's output is made into.
enum Shape<'a> {
    /// The table of workers.
    Table(&'a ListOptions),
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

struct Job<'a> {
    /// What to run, unless the table is all that is wanted.
    words: Option<Vec<String>>,
    /// Then hosts take turns, so that a restart never has them all down.
    changes: bool,
    shape: Shape<'a>,
    output: &'a Output,
}

/// A stamp, and the line as it is to be shown.
type PastLine = (u64, Vec<u8>);

/// What one host has given.
#[derive(Default)]
struct Harvest {
    has_succeeded: bool,
    lines: Vec<Vec<u8>>,
    rows: Option<Vec<Row>>,
}

/// `typed` is the whole command line, with `--host` first.
pub(crate) fn run(
    output: &Output,
    hosts: Vec<String>,
    command: &Command,
    typed: &[OsString],
) -> Result<(), Halt> {
    let words = &typed[1 + host_flags(&typed[1..])..];
    let words = words.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    let hosts = deploy::hosts(hosts).map_err(|fault| Error::new(format!("--host: {fault}")))?;
    let (hosts, all) = (Host::all(&hosts, output), ListOptions::default());
    let job = Job::new(command, words, &all, output)?;
    let harvests = match job.shape {
        Shape::Timeline | Shape::Stream => job.follow(&hosts),
        _ => job.gather(&hosts),
    };
    let is_success = harvests.iter().all(|harvest| harvest.has_succeeded);
    job.present(Vec::from_iter(hosts.iter().zip(harvests)))?;
    if is_success { Ok(()) } else { Err(Halt::Reported) }
}

/// How many of the first `words` name hosts.
pub(crate) fn host_flags(words: &[OsString]) -> usize {
    match words {
        [flag, _, rest @ ..] if flag == "--host" => 2 + host_flags(rest),
        [flag, rest @ ..] if flag.as_encoded_bytes().starts_with(b"--host=") => {
            1 + host_flags(rest)
        }
        _ => 0,
    }
}

impl<'a> Job<'a> {
    fn new(
        command: &'a Command,
        mut words: Vec<String>,
        all: &'a ListOptions,
        output: &'a Output,
    ) -> Result<Self> {
        use Command::*;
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
            | Resurrect { no_daemon: false } => (true, Shape::Table(all)),
            Kill
            | Save { .. }
            | Update
            | Flush { .. }
            | ReloadLogs
            | SendSignal { .. }
            | Send { .. }
            | Trigger { .. } => (true, Shape::Lines),
            List(options) if !options.mini_list => (false, Shape::Table(options)),
            List(_)
            | Describe { .. }
            | Env { .. }
            | Id { .. }
            | Pid { .. }
            | Ping { .. }
            | Doctor { .. }
            | Check(_) => (false, Shape::Lines),
            Jlist(_) => (false, Shape::Json { is_indented: false }),
            Prettylist(_) => (false, Shape::Json { is_indented: true }),
            Logs(_) => {
                words.insert(1, "--stamped".to_owned());
                (false, Shape::Timeline)
            }
            Events { .. } => (false, Shape::Stream),
            Other(words) => return Err(crate::pm2::lacking(&words[0])),
            _ => {
                return Err(Error::new(format!("{} does not work with --host", words[0]))
                    .next(format!("Run `ssh -t HOST pmr {}`", words[0])));
            }
        };
        let shape = match shape {
            Shape::Table(_) | Shape::Lines if output.json => Shape::Json { is_indented: false },
            shape => shape,
        };
        let is_only_table = !changes && matches!(shape, Shape::Table(_));
        Ok(Self { words: Some(words).filter(|_| !is_only_table), changes, shape, output })
    }

    fn gather(&self, hosts: &[Host]) -> Vec<Harvest> {
        let visit = |host: &Host| {
            let mut harvest = Harvest::default();
            if let Err(error) = self.reap(host, &mut harvest) {
                host.report(&error);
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

    fn reap(&self, host: &Host, harvest: &mut Harvest) -> Result<()> {
        let mut session = Session::open(host, &Login::default())?;
        harvest.has_succeeded = match self.words.clone() {
            None => true,
            Some(words) => session.ask(&Order::Run { words }, |tag, line| match tag {
                Tag::Stdout => harvest.lines.push(line.to_owned()),
                _ => drop(host.show(tag, line)),
            })?,
        };
        if let Shape::Table(ListOptions { targets, .. }) = self.shape {
            harvest.rows = Some(session.ask(&Order::List { targets: targets.clone() }, |_, _| {})?);
        }
        Ok(())
    }

    fn present(&self, harvests: Vec<(&Host, Harvest)>) -> Result<(), Halt> {
        let is_success = harvests.iter().all(|(_, harvest)| harvest.has_succeeded);
        match self.shape {
            // After a failure the table would push the reason out of sight.
            Shape::Table(_) if self.changes && (self.output.silent || !is_success) => Ok(()),
            Shape::Table(options) => {
                let answered = harvests.iter().filter_map(|(host, harvest)| {
                    Some((host.name.as_str(), harvest.rows.as_deref()?))
                });
                match Vec::from_iter(answered) {
                    answered if answered.is_empty() => Ok(()),
                    answered => self.output.line(view::list_of_hosts(
                        &answered,
                        options.sort,
                        self.output.stdout,
                    )),
                }
            }
            Shape::Json { is_indented } => {
                let items = harvests.iter().flat_map(|(host, harvest)| {
                    let items = match serde_json::from_slice(&harvest.lines.concat()) {
                        Ok(Value::Array(items)) => items,
                        other => Vec::from_iter(other),
                    };
                    items.into_iter().map(|item| with_host(host, item))
                });
                match Value::from_iter(items) {
                    all if is_indented => self.output.line(format_args!("{all:#}")),
                    all => self.output.json(&all),
                }
            }
            _ => Ok(harvests.iter().try_for_each(|(host, harvest)| {
                harvest.lines.iter().try_for_each(|line| host.show(Tag::Stdout, line))
            })?),
        }
    }

    fn follow(&self, hosts: &[Host]) -> Vec<Harvest> {
        logs::end_with_reader();
        let past_is_over = OnceLock::new();
        thread::scope(|threads| {
            let (mut pasts, mut followers) = (Vec::new(), Vec::new());
            for host in hosts {
                let (sender, past) = mpsc::sync_channel(256);
                let sender = matches!(self.shape, Shape::Timeline).then_some(sender);
                let past_is_over = &past_is_over;
                followers.push(threads.spawn(move || self.listen(host, sender, past_is_over)));
                pasts.push((host, past));
            }
            self.merge(pasts);
            let _ = past_is_over.set(());
            let harvest = |has_succeeded| Harvest { has_succeeded, ..Harvest::default() };
            followers.into_iter().map(|it| harvest(it.join().unwrap_or(false))).collect()
        })
    }

    /// Returns whether the command has succeeded.
    fn listen(
        &self,
        host: &Host,
        mut past: Option<SyncSender<PastLine>>,
        past_is_over: &OnceLock<()>,
    ) -> bool {
        let hear = |tag: Tag, line: &[u8]| match (tag, &past, view::unstamp(line)) {
            (Tag::Stdout, Some(past), Some((stamp, text))) => _ = past.send((stamp, text.into())),
            (Tag::Stdout, Some(_), None) => past = None,
            (Tag::Stdout, None, _) => {
                past_is_over.wait();
                self.print(host, line);
            }
            _ => _ = host.show(tag, line),
        };
        let order = Order::Run { words: self.words.clone().unwrap_or_default() };
        let result = Session::open(host, &Login::default()).and_then(|mut it| it.ask(&order, hear));
        result.inspect_err(|error| host.report(error)).unwrap_or(false)
    }

    fn merge(&self, pasts: Vec<(&Host, Receiver<PastLine>)>) {
        let mut pasts = Vec::from_iter(pasts.iter().map(|(host, it)| (host, it.iter().peekable())));
        loop {
            let heads = pasts.iter_mut().filter_map(|past| Some((past.1.peek()?.0, past)));
            let Some((_, (host, past))) = heads.min_by_key(|(stamp, _)| *stamp) else { return };
            past.next().into_iter().for_each(|(_, line)| self.print(host, &line));
        }
    }

    /// If nobody reads it, [`logs::end_with_reader`] ends us.
    fn print(&self, host: &Host, line: &[u8]) {
        let _ = match self.output.json.then(|| serde_json::from_slice(line).ok()).flatten() {
            Some(item) => io::stdout().write_all(format!("{}\n", with_host(host, item)).as_bytes()),
            None => host.show(Tag::Stdout, line),
        };
    }
}

fn with_host(host: &Host, item: Value) -> Value {
    let members = match item {
        Value::Object(members) => members,
        other => Map::from_iter([("value".to_owned(), other)]),
    };
    Value::Object([("host".to_owned(), json!(host.name))].into_iter().chain(members).collect())
}
