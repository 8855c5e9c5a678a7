//! `pmr attach`: connects the terminal to a worker's standard input and output.

use pmr_core::store::home::Home;

use crate::args::LogsArgs;
use crate::client;
use crate::view::{EarlyExit, Output, TimelinePrinter};

pub(crate) fn run(home: &Home, output: &Output, target: String) -> Result<(), EarlyExit> {
    let options = LogsArgs {
        targets: client::resolve_targets(home, &[target])?,
        raw: true,
        ..LogsArgs::default()
    };
    let stream = client::subscribe_to_logs(home, &options.targets)?;
    output.print_stderr(
        "Attached. What you type goes to the app; Ctrl-D or Ctrl-C leaves it running.\n",
    );
    let (home, targets, own_output) = (home.clone(), options.targets.clone(), output.clone());
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            client::forward_input(&home, &own_output, targets.clone(), line);
        }
        // Time for the answer to a last line that was piped in.
        std::thread::sleep(std::time::Duration::from_millis(300));
        std::process::exit(0);
    });
    client::follow_logs(stream, &mut TimelinePrinter::new(output, &options), output)
}
