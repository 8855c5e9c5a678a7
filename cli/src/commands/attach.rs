//! `pmr attach`: connects the terminal to a worker's standard input and output.

use std::time::Duration;

use pmr_core::store::home::Home;

use crate::args::LogsArgs;
use crate::client::{self, LiveLogs};
use crate::view::{EarlyExit, Output, TimelinePrinter};

/// How long to keep printing after stdin ends, so that the app's reply to the last line appears.
const EXIT_DELAY: Duration = Duration::from_millis(300);

pub(crate) fn run(home: &Home, output: &Output, target: String) -> Result<(), EarlyExit> {
    let targets = client::resolve_targets(home, &[target])?;
    let live_logs = LiveLogs::for_targets(home, &targets)?;
    output.print_stderr(
        "Attached. What you type goes to the app; Ctrl-D or Ctrl-C leaves it running.\n",
    );

    spawn_input_thread(home.clone(), output.clone(), targets);
    let logs_args = LogsArgs { raw: true, ..LogsArgs::default() };
    live_logs.follow(&mut TimelinePrinter::new(output, &logs_args), output)
}

/// Starts a thread that forwards stdin to the workers, and exits the process when stdin ends.
fn spawn_input_thread(home: Home, output: Output, targets: Vec<String>) {
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            client::forward_input(&home, &output, targets.clone(), line);
        }
        std::thread::sleep(EXIT_DELAY);
        std::process::exit(0);
    });
}
