//! The sink for `journald://`: systemd's native protocol, with one datagram for each record.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use super::batch::{DeliveryReceipt, send_each};
use super::record::TransportRecord;
use super::sink::{DELIVERY_TIMEOUT, Sink, SinkContext};
use super::target::TransportTarget;

const DEFAULT_SOCKET_PATH: &str = "/run/systemd/journal/socket";

struct JournaldSink {
    socket_path: PathBuf,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let socket_path = target.path().unwrap_or_else(|| DEFAULT_SOCKET_PATH.into());
    Ok(Box::new(JournaldSink { socket_path }))
}

impl Sink for JournaldSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        _: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        let socket = self.connect().map_err(|error| error.to_string())?;
        send_each(batch, |record| {
            socket.send(&encode_datagram(record))?;
            Ok(())
        })
    }
}

impl JournaldSink {
    fn connect(&self) -> io::Result<UnixDatagram> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
        socket.connect(&self.socket_path)?;
        Ok(socket)
    }
}

fn encode_datagram(record: &TransportRecord) -> Vec<u8> {
    let fields = [
        ("MESSAGE", Some(record.full_message())),
        ("PRIORITY", Some(record.level.severity().to_string())),
        ("SYSLOG_IDENTIFIER", Some(record.app.clone())),
        ("SYSLOG_PID", record.pid.map(|pid| pid.to_string())),
        ("PMR_APP", Some(record.app.clone())),
        ("PMR_INSTANCE", record.instance.map(|instance| instance.to_string())),
        ("PMR_ID", record.slot.map(|slot| slot.to_string())),
        ("PMR_SOURCE", Some(record.source.clone())),
    ];

    let mut datagram = Vec::new();
    for (name, value) in fields {
        let Some(value) = value else { continue };
        // The protocol's binary form gives the value's length, so a value cannot forge another
        // field.
        datagram.extend_from_slice(name.as_bytes());
        datagram.push(b'\n');
        datagram.extend_from_slice(&(value.len() as u64).to_le_bytes());
        datagram.extend_from_slice(value.as_bytes());
        datagram.push(b'\n');
    }
    datagram
}
