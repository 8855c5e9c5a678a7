//! The journal's native protocol: a datagram of fields for each entry.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use super::{Context, Receipt, Record, Sink, TIMEOUT, Target};

struct Journald {
    path: PathBuf,
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    Ok(Box::new(Journald {
        path: target.path().unwrap_or_else(|| "/run/systemd/journal/socket".into()),
    }))
}

impl Sink for Journald {
    fn deliver(&mut self, batch: &[Record], _: &Context) -> Result<Receipt, String> {
        let connect = || -> io::Result<_> {
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(TIMEOUT))?;
            socket.connect(&self.path).map(|()| socket)
        };
        let socket = connect().map_err(|error| error.to_string())?;
        Receipt::one_by_one(batch, |record| socket.send(&entry(record)).map(drop))
    }
}

fn entry(record: &Record) -> Vec<u8> {
    let number = |number: Option<u32>| number.map(|number| number.to_string());
    let fields = [
        ("MESSAGE", Some(record.whole_message())),
        ("PRIORITY", Some(record.level.severity().to_string())),
        ("SYSLOG_IDENTIFIER", Some(record.app.clone())),
        ("SYSLOG_PID", number(record.pid)),
        ("PMR_APP", Some(record.app.clone())),
        ("PMR_INSTANCE", number(record.instance)),
        ("PMR_ID", number(record.id)),
        ("PMR_SOURCE", Some(record.source.clone())),
    ];
    // The form that gives a value's length, in which no value can pass for another field.
    let field = |(name, value): (&str, Option<String>)| {
        let value = value?;
        Some(
            [name.as_bytes(), b"\n", &(value.len() as u64).to_le_bytes(), value.as_bytes(), b"\n"]
                .concat(),
        )
    };
    fields.into_iter().filter_map(field).flatten().collect()
}
