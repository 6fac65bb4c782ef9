//! Man pages and shell completions, made from the flags themselves.

use std::io::{self, Write};
use std::path::Path;

use clap::{Args, Command};
use clap_complete::Shell;

pub fn print_completions(mut spiral: Command, shell: Shell) -> io::Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut spiral, "spiral", &mut script);
    io::stdout().write_all(&script)
}

/// Writes the man pages and the completions of both programs into `dir`.
pub fn write_all(spiral: Command, dir: &Path) -> io::Result<()> {
    let agent = nad_agent::Invocation::augment_args(Command::new("nad-agent"))
        .version(env!("CARGO_PKG_VERSION"))
        .about(nad_agent::ABOUT);
    std::fs::create_dir_all(dir)?;
    for mut command in [spiral, agent] {
        let name = command.get_name().to_owned();
        clap_mangen::generate_to(command.clone(), dir)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut command, &name, dir)?;
        }
    }
    Ok(())
}
