//! One table to query, which forgets its oldest rows.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use pmr_core::logs::DateFormat;
use rusqlite::{Connection, params};

use super::{Context, Pace, Receipt, Record, Sink, Target};
use crate::support::clock;
use crate::sys::fs_credentials::{
    FsCredentialsGuard, {self},
};

/// With a write-ahead log, someone's long query does not hold up the inserts.
const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS logs (
        time TEXT NOT NULL, app TEXT NOT NULL, id INTEGER, instance INTEGER, pid INTEGER,
        source TEXT NOT NULL, level TEXT NOT NULL, message TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS logs_by_time ON logs (time);
    CREATE INDEX IF NOT EXISTS logs_by_app ON logs (app);";

struct Sqlite {
    path: PathBuf,
    keep: Duration,
    max_rows: u32,
    /// With the inode of its file, to notice when someone removes that.
    connection: Option<(Connection, u64)>,
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    let max_rows =
        target.parsed::<std::num::NonZeroU32>("max_rows", "a whole number, 1 or more")?;
    Ok(Box::new(Sqlite {
        path: target.file()?,
        keep: target.duration("keep", Duration::from_secs(30 * 24 * 3600))?,
        max_rows: max_rows.map_or(1_000_000, Into::into),
        connection: None,
    }))
}

impl Sink for Sqlite {
    fn deliver(&mut self, batch: &[Record], context: &Context) -> Result<Receipt, String> {
        let identity =
            context.owner.as_ref().and_then(|owner| owner.plan.command.identity.as_ref());
        let _rights = FsCredentialsGuard::switch_to(
            fs_credentials::identity_for_writing(&self.path, identity, &context.logs.home).as_ref(),
        );
        self.insert(batch, context.owner.as_ref().map(|owner| owner.spec.name.as_str()))
            .map(|()| Receipt::sent(batch.len()))
            .map_err(|error| error.to_string())
    }

    fn pace(&self) -> Pace {
        Pace { batch: 5000, linger: Duration::from_millis(100), ..Pace::default() }
    }
}

impl Sqlite {
    fn inode(&self) -> u64 {
        self.path.metadata().map_or(0, |file| file.ino())
    }

    fn insert(&mut self, batch: &[Record], owner: Option<&str>) -> rusqlite::Result<()> {
        let (mut connection, inode) =
            match self.connection.take().filter(|(_, inode)| *inode == self.inode()) {
                Some(open) => open,
                None => {
                    let _ = self.path.parent().map(std::fs::create_dir_all);
                    let connection = Connection::open(&self.path)?;
                    connection.execute_batch(SCHEMA)?;
                    (connection, self.inode())
                }
            };
        let transaction = connection.transaction()?;
        let mut insert = transaction.prepare("INSERT INTO logs (time, app, id, instance, pid, source, level, message) VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
        for record in batch {
            let Record { app, id, instance, pid, source, level, .. } = record;
            insert.execute(params![
                record.time(),
                app,
                id,
                instance,
                pid,
                source,
                level.name(),
                record.whole_message()
            ])?;
        }
        drop(insert);
        // Several apps may share the file, each with a retention of its own.
        let (scope, app) = owner.map_or(("?1 = ''", ""), |app| ("app = ?1", app));
        if !self.keep.is_zero() {
            let oldest = DateFormat::iso(
                u128::from(clock::wall_micros()).saturating_sub(self.keep.as_micros()) as u64,
            );
            transaction.execute(
                &format!("DELETE FROM logs WHERE time < ?2 AND {scope}"),
                params![app, oldest],
            )?;
        }
        let span = "(SELECT max(rowid) FROM logs) - (SELECT min(rowid) FROM logs)";
        let last_to_go = format!(
            "SELECT rowid FROM logs WHERE {span} >= ?2 AND {scope} ORDER BY rowid DESC LIMIT 1 OFFSET ?2"
        );
        transaction.execute(
            &format!("DELETE FROM logs WHERE {scope} AND rowid <= ({last_to_go})"),
            params![app, self.max_rows],
        )?;
        transaction.commit()?;
        self.connection = Some((connection, inode));
        Ok(())
    }
}
