//! Printing that outlasts its reader. The standard macros panic if the output is a pipe that `head` has closed.
//!
//! A file that prints imports [`println!`](crate::println) and [`eprintln!`](crate::eprintln) from this crate. A command
//! then finishes its work, whether or not anyone reads about it. SIGPIPE stays ignored, as Rust leaves it, so that no
//! client can end a daemon.

use std::fmt::Arguments;
use std::io::{self, Write};
use std::sync::Mutex;

use spiral_sys::lock;

/// The first failure of standard output that was not its reader's leaving, such as a full disk.
static FAILURE: Mutex<Option<io::Error>> = Mutex::new(None);

/// Prints a line to standard output. [`output::finish`](crate::output::finish) tells of a failure.
#[macro_export]
macro_rules! println {
    ($($argument:tt)+) => { $crate::output::print_line(format_args!($($argument)+)) };
}

/// Prints a line to standard error, whose failure there is nowhere to report.
#[macro_export]
macro_rules! eprintln {
    ($($argument:tt)+) => { $crate::output::print_error_line(format_args!($($argument)+)) };
}

/// Fails if a line was lost that someone may still want to read.
pub fn finish() -> io::Result<()> {
    match lock(&FAILURE).take() {
        Some(error) => Err(io::Error::other(format!("cannot write to standard output: {error}"))),
        None => Ok(()),
    }
}

#[doc(hidden)]
pub fn print_line(line: Arguments<'_>) {
    if let Err(error) = writeln!(io::stdout(), "{line}")
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        lock(&FAILURE).get_or_insert(error);
    }
}

#[doc(hidden)]
pub fn print_error_line(line: Arguments<'_>) {
    drop(writeln!(io::stderr(), "{line}"));
}
