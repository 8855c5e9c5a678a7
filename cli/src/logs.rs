//! `pmr logs`: the end of the files, and then what the daemon captures.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use pmr_core::Context;
use pmr_core::home::Home;
use pmr_core::protocol::{Frame, Request, Stream};
use serde_json::json;

use crate::args::LogOptions;
use crate::daemon;
use crate::inspect::{self, Detail};
use crate::output::{Halt, Output, Style};

pub(crate) fn run(home: &Home, output: &Output, options: LogOptions) -> Result<(), Halt> {
    let apps = inspect::apps(home, options.targets.clone(), Detail::Bare)?;
    let request = Request::Logs { targets: options.targets.clone() };
    let mut client = if options.nostream { None } else { daemon::ask(home, &request)? };
    if let Some(client) = &mut client {
        daemon::expect(client)?;
    }

    let print = |app: &str, id: Option<u32>, stream: Stream, lines: &[u8]| -> io::Result<()> {
        let (wanted, style) = match stream {
            Stream::Out => (options.out || !options.err, Style::GREEN),
            Stream::Err => (options.err || !options.out, Style::RED),
        };
        let label = id.map_or_else(|| format!("{app} |"), |id| format!("{id}|{app} |"));
        let prefix =
            if options.raw { String::new() } else { output.stdout.paint(style, &label) + " " };
        let mut text = Vec::new();
        for line in lines.split_inclusive(|&byte| byte == b'\n').filter(|_| wanted) {
            let line = line.strip_suffix(b"\n").unwrap_or(line);
            if output.json {
                let message = String::from_utf8_lossy(line);
                writeln!(
                    text,
                    "{}",
                    json!({"message": message, "type": stream, "process_id": id, "app_name": app})
                )?;
            } else {
                text.extend([prefix.as_bytes(), line, b"\n"].concat());
            }
        }
        io::stdout().write_all(&text)
    };

    for (app, paths) in apps.iter().filter_map(|app| Some((&app.name, &app.slots.first()?.logs))) {
        print(app, None, Stream::Out, &tail(&paths.out, options.lines).unwrap_or_default())?;
        print(app, None, Stream::Err, &tail(&paths.error, options.lines).unwrap_or_default())?;
    }
    let Some(mut client) = client else { return Ok(()) };
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Output { source, bytes } => {
                let lines = client.receive_bytes(bytes).cannot("read from the daemon")?;
                print(&source.app, Some(source.id), source.stream, &lines)?;
            }
            Frame::Missed(count) => {
                output.note(&format!("{count} lines were missed here; the files have them"))
            }
            _ => return Err(daemon::out_of_turn().into()),
        }
    }
    Ok(())
}

/// The last `count` lines of a file.
fn tail(path: &Path, count: usize) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    let mut reach = 8 << 10;
    loop {
        let mut bytes = vec![0; size.min(reach) as usize];
        file.read_exact_at(&mut bytes, size.saturating_sub(reach))?;
        let lines: Vec<&[u8]> = bytes.split_inclusive(|&byte| byte == b'\n').collect();
        if lines.len() > count || reach >= size {
            return Ok(lines[lines.len().saturating_sub(count)..].concat());
        }
        reach *= 4;
    }
}
