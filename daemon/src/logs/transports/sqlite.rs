//! The sink for `sqlite://`: one table of records, whose oldest rows are deleted.

use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use pmr_core::logs::DateFormat;
use rusqlite::{Connection, Transaction, params};

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::record::TransportRecord;
use super::sink::{Sink, SinkContext};
use super::target::TransportTarget;
use crate::support::clock;
use crate::sys::fs_credentials::{FsCredentialsGuard, identity_for_writing};

const DEFAULT_MAX_AGE: Duration = Duration::from_secs(30 * 24 * 3600);
const DEFAULT_MAX_ROWS: u32 = 1_000_000;

/// With a write-ahead log, a user's long query does not block the inserts.
const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS logs (
        time TEXT NOT NULL, app TEXT NOT NULL, id INTEGER, instance INTEGER, pid INTEGER,
        source TEXT NOT NULL, level TEXT NOT NULL, message TEXT NOT NULL
    );
    CREATE INDEX IF NOT EXISTS logs_by_time ON logs (time);
    CREATE INDEX IF NOT EXISTS logs_by_app ON logs (app);";

const INSERT: &str = "INSERT INTO logs (time, app, id, instance, pid, source, level, message) \
    VALUES (?, ?, ?, ?, ?, ?, ?, ?)";

struct SqliteSink {
    path: PathBuf,
    /// The option `keep`. Zero keeps rows of any age.
    max_age: Duration,
    max_rows: u32,
    database: Option<OpenDatabase>,
}

struct OpenDatabase {
    connection: Connection,
    /// The inode of the database's file, to notice when the file is removed or replaced.
    inode: u64,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let max_rows = target.take_parsed::<NonZeroU32>("max_rows", "a whole number, 1 or more")?;
    let path = target.file_path()?;
    let max_age = target.take_duration("keep")?;

    Ok(Box::new(SqliteSink {
        path,
        max_age: max_age.unwrap_or(DEFAULT_MAX_AGE),
        max_rows: max_rows.map_or(DEFAULT_MAX_ROWS, NonZeroU32::get),
        database: None,
    }))
}

impl Sink for SqliteSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        context: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        let user = identity_for_writing(&self.path, context.app_user(), &context.services.home);
        let _credentials = FsCredentialsGuard::switch_to(user.as_ref());

        let app = context.owner.as_ref().map(|owner| owner.spec.name.as_str());
        self.store(batch, app).map_err(|error| error.to_string())?;
        Ok(DeliveryReceipt::sent(batch.len()))
    }

    fn batch_policy(&self) -> BatchPolicy {
        BatchPolicy {
            max_records: 5000,
            linger: Duration::from_millis(100),
            ..BatchPolicy::default()
        }
    }
}

impl SqliteSink {
    /// Inserts a batch and deletes old rows, in one transaction. An error closes the database.
    fn store(&mut self, batch: &[TransportRecord], app: Option<&str>) -> rusqlite::Result<()> {
        // A database whose file is gone must be closed before the new file is opened.
        let reusable = self.database.take().filter(|database| database.inode == self.inode());
        let mut database = match reusable {
            Some(database) => database,
            None => self.open()?,
        };

        let transaction = database.connection.transaction()?;
        insert_records(&transaction, batch)?;
        self.delete_old_rows(&transaction, app)?;
        transaction.commit()?;

        self.database = Some(database);
        Ok(())
    }

    fn open(&self) -> rusqlite::Result<OpenDatabase> {
        if let Some(folder) = self.path.parent() {
            let _ = std::fs::create_dir_all(folder);
        }
        let connection = Connection::open(&self.path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(OpenDatabase { connection, inode: self.inode() })
    }

    /// Returns the inode that the path leads to now, or 0 if there is no such file.
    fn inode(&self) -> u64 {
        self.path.metadata().map_or(0, |metadata| metadata.ino())
    }

    /// Applies `keep` and `max_rows`. An app's transport deletes only that app's rows, because
    /// several apps may share the file with different limits. A daemon-wide transport deletes any
    /// app's rows.
    fn delete_old_rows(
        &self,
        transaction: &Transaction,
        app: Option<&str>,
    ) -> rusqlite::Result<()> {
        // Without an app the condition is always true. It uses `?1` so that the parameters match.
        let scope = if app.is_some() { "app = ?1" } else { "?1 = ''" };
        let app = app.unwrap_or("");

        if !self.max_age.is_zero() {
            let now_micros = u128::from(clock::wall_micros());
            let oldest_kept = now_micros.saturating_sub(self.max_age.as_micros()) as u64;
            transaction.execute(
                &format!("DELETE FROM logs WHERE time < ?2 AND {scope}"),
                params![app, DateFormat::iso(oldest_kept)],
            )?;
        }

        // The span of the row ids is cheap to find, and avoids a scan while the table is small.
        let span = "(SELECT max(rowid) FROM logs) - (SELECT min(rowid) FROM logs)";
        let newest_excess_row = format!(
            "SELECT rowid FROM logs WHERE {span} >= ?2 AND {scope} \
             ORDER BY rowid DESC LIMIT 1 OFFSET ?2"
        );
        transaction.execute(
            &format!("DELETE FROM logs WHERE {scope} AND rowid <= ({newest_excess_row})"),
            params![app, self.max_rows],
        )?;
        Ok(())
    }
}

fn insert_records(transaction: &Transaction, batch: &[TransportRecord]) -> rusqlite::Result<()> {
    let mut insert = transaction.prepare(INSERT)?;
    for record in batch {
        insert.execute(params![
            record.iso_time(),
            record.app,
            record.slot,
            record.instance,
            record.pid,
            record.source,
            record.level.name(),
            record.full_message(),
        ])?;
    }
    Ok(())
}
