//! `pmr logs`: prints past output and events as one timeline, and then follows them.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pmr_core::Result;
use pmr_core::logs::{AppFilter, TimelineQuery, TimelineReader};
use pmr_core::store::home::Home;

use crate::args::LogsArgs;
use crate::client::{self, LiveLogs};
use crate::view::{EarlyExit, Output, TimelinePrinter};

/// How many past lines are printed if neither `--lines` nor `--since` is given.
const DEFAULT_HISTORY_LINES: usize = 15;

pub(crate) fn run(home: &Home, output: &Output, args: &LogsArgs) -> Result<(), EarlyExit> {
    if std::process::id() == 1 && !args.nostream {
        output.note(
            "as PID 1 this ignores SIGTERM, so the apps will be killed without a drain. Run them \
             with `pmr runtime`.",
        );
    }
    let filter = client::resolve_log_filter(home, &args.targets)?;
    let history_filter = exclude_deleted_apps(home, &filter)?;

    // Subscribe before reading the files, so that the past ends exactly where live output begins.
    let live_logs = if args.nostream { None } else { LiveLogs::open(home, filter)? };
    let end_stamp = live_logs.as_ref().map_or(u64::MAX, |live_logs| live_logs.last_stamp);

    raise_open_file_limit();
    let mut timeline = TimelinePrinter::new(output, args);
    let query = TimelineQuery {
        interest: history_filter,
        kinds: timeline.wanted_streams(),
        stamps: args.since.unwrap_or(0)..=end_stamp,
    };
    print_history(home, output, query, history_line_limit(args), &mut timeline)?;

    if let Some(live_logs) = live_logs {
        return live_logs.follow(&mut timeline, output);
    }
    if !args.nostream {
        output.note("no daemon runs, so there is nothing to follow");
    }
    timeline.finish_line()
}

/// Narrows a filter that selects every app to the apps that are in the list now.
///
/// The logs of apps that were deleted long ago would only get in the way. If the list is empty,
/// the filter still selects everything.
fn exclude_deleted_apps(home: &Home, filter: &AppFilter) -> Result<AppFilter> {
    let mut filter = filter.clone();
    if filter.apps.is_empty() && filter.slots.is_empty() {
        filter.apps = client::find_apps(home, "all")?.into_iter().map(|app| app.name).collect();
    }
    Ok(filter)
}

/// Raises the soft limit to the hard limit, because the reader opens two descriptors for each log.
fn raise_open_file_limit() {
    if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    }
}

fn history_line_limit(args: &LogsArgs) -> usize {
    match args.lines {
        Some(lines) => lines,
        None if args.since.is_some() => usize::MAX,
        None => DEFAULT_HISTORY_LINES,
    }
}

/// Prints the last `max_lines` lines that `query` selects from the log files.
fn print_history(
    home: &Home,
    output: &Output,
    query: TimelineQuery,
    max_lines: usize,
    timeline: &mut TimelinePrinter,
) -> Result<(), EarlyExit> {
    let mut reader =
        TimelineReader::seek(home, query, max_lines, |batch| timeline.count_lines(batch));
    // The reader yields whole batches, so its first batch can have more lines than are wanted.
    timeline.skip_lines(reader.surplus);
    for batch in &mut reader {
        timeline.print_batch(&batch)?;
    }
    timeline.end_history()?;

    for path in reader.gaps() {
        output.note(&format!(
            "an archive of {} was deleted or is damaged, so lines are missing",
            path.display()
        ));
    }
    Ok(())
}
