//! The open catalog: SQLite with a write-ahead log, one writer, and a connection for each reader.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, TransactionBehavior};
use spiral_config::Journal;
use spiral_sys::lock;

use crate::reserve::Reserve;
use crate::volumes::make_file;
use crate::{Error, Result};

const FILE: &str = "catalog.db";
const VERSION: u32 = 1;
const MAX_IDLE_READERS: usize = 16;
/// How long another process's transaction is waited for.
const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Catalog {
    pub store: i64,
    pub reserve: Reserve,
    path: PathBuf,
    device: u64,
    writer: Mutex<Option<Connection>>,
    readers: Mutex<Vec<Connection>>,
}

impl Catalog {
    /// It keeps one that a crash has left there.
    pub fn create(folder: &Path, journal: &Journal) -> Result<()> {
        let make =
            |name: &str| make_file(&folder.join(name)).map(|file| journal.apply(name, || Ok(file)));
        make(FILE)?;
        let connection = Connection::open(folder.join(FILE))?;
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        if version(&connection)? == 0 {
            connection.execute_batch(&format!("BEGIN; {} COMMIT", include_str!("schema.sql")))?;
        }
        // Closing removes the log, and this one stays for good.
        connection.close().map_err(|(_, error)| error)?;
        Ok(make(&format!("{FILE}-wal"))?)
    }

    pub fn open(folder: &Path, store: i64) -> Result<Self> {
        let path = folder.join(FILE);
        let device = path.metadata().map_err(|_| Error::Lost(path.clone()))?.dev();
        Ok(Self {
            store,
            reserve: Reserve::beside(&path),
            path,
            device,
            writer: Default::default(),
            readers: Default::default(),
        })
    }

    /// False once its volume has been detached, or attached anew.
    pub fn is_in_place(&self) -> bool {
        self.path.metadata().is_ok_and(|metadata| metadata.dev() == self.device)
    }

    /// `work` sees the catalog as it was at one time.
    pub fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle = lock(&self.readers).pop();
        let mut connection =
            idle.map_or_else(|| self.connect(OpenFlags::SQLITE_OPEN_READ_ONLY), Ok)?;
        let result = work(&*connection.transaction()?);
        let mut readers = lock(&self.readers);
        if readers.len() < MAX_IDLE_READERS && !matches!(result, Err(Error::Catalog(_))) {
            readers.push(connection);
        }
        result
    }

    /// What `work` does is on stable storage when this returns, or undone if it fails.
    pub fn write<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let mut writer = lock(&self.writer);
        let mut connection =
            writer.take().map_or_else(|| self.connect(OpenFlags::SQLITE_OPEN_READ_WRITE), Ok)?;
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let result =
            work(&transaction).and_then(|result| Ok(transaction.commit().map(|()| result)?));
        *writer = Some(connection).filter(|_| !matches!(result, Err(Error::Catalog(_))));
        result
    }

    /// As [`Self::write`], for work that makes room in the end.
    pub fn write_even_if_full(&self, work: impl Fn(&Connection) -> Result<()>) -> Result<()> {
        self.reserve.draw_on(|| self.write(&work))
    }

    fn connect(&self, flags: OpenFlags) -> Result<Connection> {
        self.reserve.draw_on(|| self.try_connect(flags))
    }

    fn try_connect(&self, flags: OpenFlags) -> Result<Connection> {
        let connection =
            Connection::open_with_flags(&self.path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.busy_timeout(TIMEOUT)?;
        connection.set_prepared_statement_cache_capacity(32);
        // The log's files then stay, which a reader that may not write needs.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY")?;
        if version(&connection)? == VERSION {
            Ok(connection)
        } else {
            Err(Error::Foreign(self.path.clone()))
        }
    }
}

impl Drop for Catalog {
    /// Spares whoever opens it next from reading the log.
    fn drop(&mut self) {
        if let Some(writer) = lock(&self.writer).take() {
            drop(
                writer
                    .busy_timeout(Duration::ZERO)
                    .and_then(|()| writer.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")),
            );
        }
    }
}

fn version(connection: &Connection) -> Result<u32> {
    Ok(connection.pragma_query_value(None, "user_version", |row| row.get(0))?)
}
