//! `pmr logs`: prints past output and events as one timeline, and then follows them.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pmr_core::logs::{TimelineQuery, TimelineReader};
use pmr_core::store::home::Home;

use crate::args::LogsArgs;
use crate::client::{
    LiveLogs, {self},
};
use crate::view::{EarlyExit, Output, TimelinePrinter};

const USUAL_LINES: usize = 15;

pub(crate) fn run(home: &Home, output: &Output, options: &LogsArgs) -> Result<(), EarlyExit> {
    if std::process::id() == 1 && !options.nostream {
        output.note("as PID 1 this ignores SIGTERM, so the apps will be killed without a drain. Run them with `pmr runtime`.");
    }
    let interest = client::log_subscription_for(home, &options.targets)?;
    let mut past = interest.clone();
    if past.apps.is_empty() && past.slots.is_empty() {
        // Apps that were deleted long ago would only be in the way.
        past.apps = client::find_apps(home, "all")?.into_iter().map(|app| app.name).collect();
    }
    // Following begins first, so that the past can end exactly where it does.
    let stream = if options.nostream { None } else { LiveLogs::open(home, interest)? };
    let until = stream.as_ref().map_or(u64::MAX, |stream| stream.last_stamp);

    // Two descriptors for each log file.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let mut timeline = TimelinePrinter::new(output, options);
    let lines =
        options.lines.unwrap_or(if options.since.is_some() { usize::MAX } else { USUAL_LINES });
    let query = TimelineQuery {
        interest: past,
        kinds: timeline.wanted_kinds(),
        stamps: options.since.unwrap_or(0)..=until,
    };
    let mut history = TimelineReader::seek(home, query, lines, |batch| timeline.count_lines(batch));
    timeline.skip_lines(history.surplus);
    history.by_ref().try_for_each(|batch| timeline.print_batch(&batch))?;
    timeline.end_history()?;
    for path in history.gaps() {
        output.note(&format!(
            "an archive of {} was deleted or is damaged, so lines are missing",
            path.display()
        ));
    }

    match stream {
        Some(stream) => return client::follow_logs(stream, &mut timeline, output),
        None if options.nostream => {}
        None => output.note("no daemon runs, so there is nothing to follow"),
    }
    Ok(timeline.finish_line()?)
}
