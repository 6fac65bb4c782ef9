//! Sorts the commands of `spiral --help` into groups, and gives them examples.

use clap::Command;

const GROUPS: [(&str, &[&str]); 6] = [
    ("Set up", &["init", "node", "volume", "bucket", "up", "check", "import-exports"]),
    ("Watch", &["status", "doctor", "explain", "trace"]),
    ("Work with files", &["sign", "nfs", "object", "tp", "journal"]),
    (
        "Run one daemon by hand",
        &["agent", "attach", "net", "redirector", "serve", "admin", "registrar", "keygen"],
    ),
    ("Try it on this machine", &["demo", "lab", "bench"]),
    ("Get help", &["completions"]),
];

const FIRST_STEPS: &str = "A first download:
  spiral init                                 on the file server; it prints a token
  nad-agent join TOKEN --disk /dev/sdb        on a disk node
  spiral volume add --format ext4 --sample    on the file server; it prints a URL

`spiral COMMAND --help` has a command's flags and examples.";

/// Each is shown under every command and subcommand that it names.
const EXAMPLES: &[&str] = &[
    "init",
    "init --address files.example.net --expires 10m",
    "node invite --name node2.example.net",
    "node list",
    "node revoke 10.0.0.12",
    "volume add --format ext4 --sample",
    "volume add /srv/films --all --copies 2 --format xfs --nfs 10.0.0.0/24",
    "volume add --invite --format ext4",
    "volume status",
    "volume grow /srv/vol0 10.0.0.13/disk0",
    "volume replace /srv/vol0 10.0.0.11/disk0 10.0.0.13/disk0",
    "volume scrub /srv/vol0",
    "volume accept /srv/vol0 /srv/vol0/film.mp4",
    "bucket add sets /srv/vol0/sets --writable",
    "bucket add apps /srv/vol0/apps --parent",
    "bucket apply",
    "up --config /data/spiral.toml",
    "check --config new.toml",
    "import-exports --server-groups /etc/exports",
    "status --watch",
    "doctor",
    "doctor --client 10.0.0.2",
    "explain /srv/vol0/film.mp4",
    "trace 192.0.2.7",
    "sign --expires 24h https://example.net/vol0/film.mp4",
    "sign --write --prefix https://example.net/live/show/",
    "nfs ls -l nfs://10.0.0.1/vol0",
    "nfs put -r photos nfs://10.0.0.1/vol0/",
    "nfs get nfs://10.0.0.1/vol0/film.mp4 /tmp",
    "nfs mkdir -p nfs://10.0.0.1/vol0/a/b",
    "nfs rm -r nfs://10.0.0.1/vol0/a",
    "object mkset nfs://10.0.0.1/photos",
    "object put nfs://10.0.0.1/photos dawn.jpg dusk.jpg --attr year=2021",
    "object ls nfs://10.0.0.1/photos year=2021",
    "object get nfs://10.0.0.1/photos dawn.jpg -o copy.jpg",
    "tp off /srv/vol0/hot.iso",
    "journal get /srv/vol0/app.db",
    "attach 10.0.0.11/disk0 /srv/vol0 --format ext4",
    "attach /srv/vol0 --no-mount",
    "net up",
    "redirector --port 80",
    "serve --listing /vol0=/srv/vol0",
    "serve --nfs 10.0.0.0/24 --writable --squash none /vol0=/srv/vol0",
    "admin --listen 0.0.0.0:9753",
    "keygen --dir keys 10.0.0.11,node1.example.net",
    "demo film.mkv",
    "lab up --dir /var/tmp/lab --nodes 2 --copies 2",
    "completions bash",
];

pub fn decorate(spiral: Command) -> Command {
    let mut groups = String::new();
    for (heading, names) in GROUPS {
        groups += &format!("{heading}:\n");
        for command in names.iter().filter_map(|name| spiral.find_subcommand(name)) {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            groups += &format!("  {:16}{about}\n", command.get_name());
        }
        groups += "\n";
    }
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{groups}Options:\n{{options}}{{after-help}}"
    );
    spiral
        .mut_subcommands(|command| with_examples(command, ""))
        .help_template(template)
        .after_help(FIRST_STEPS)
}

/// `above` has the names of the commands that it is in, each with a space after it.
fn with_examples(command: Command, above: &str) -> Command {
    let words = format!("{above}{} ", command.get_name());
    let own = EXAMPLES.iter().filter(|example| format!("{example} ").starts_with(&words));
    let lines: String = own.map(|example| format!("\n  spiral {example}")).collect();
    let command = command.mut_subcommands(|inner| with_examples(inner, &words));
    if lines.is_empty() { command } else { command.after_help(format!("Examples:{lines}")) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_in_a_group_and_every_example_is_understood() {
        let spiral = crate::Command::command();
        let shown = spiral.get_subcommands().filter(|command| !command.is_hide_set());
        let grouped = GROUPS.iter().flat_map(|(_, names)| names.iter().copied());
        assert_eq!(shown.map(Command::get_name).collect::<BTreeSet<_>>(), grouped.collect());
        for example in EXAMPLES {
            let words = ["spiral"].into_iter().chain(example.split(' '));
            decorate(spiral.clone()).try_get_matches_from(words).expect(example);
        }
    }
}
