use serde_json::{Value, json};

use super::declare::Command;
use super::find;
use super::parse::usage::Arguments;
use super::parse::words::{Prefixes, TooLong, lines, split};
use super::topics::{TOPICS, all};
use crate::protection;
use crate::values::event::Object;

fn commands_in(content: Value) -> Result<Vec<String>, TooLong> {
    let prefixes = Prefixes {
        marked: vec!["!svalinn".into(), "!mod".into(), ".".into()],
        names: vec!["the guard".into(), "bot".into()],
        user: "@bot:home.example".into(),
        allow_none: true,
    };
    let found =
        prefixes.commands(&lines(&Object::from(&content)), |words| find::find(words).is_ok());
    found.map(|commands| commands.iter().map(|words| words.join("|")).collect())
}

fn plain(body: &str) -> Vec<String> {
    commands_in(json!({"msgtype": "m.text", "body": body})).unwrap()
}

fn html(body: &str, html: &str) -> Vec<String> {
    commands_in(json!({"msgtype": "m.text", "body": body, "format": "org.matrix.custom.html", "formatted_body": html})).unwrap()
}

fn read(line: &str) -> Result<(&'static str, Arguments), String> {
    let words = split(line);
    let (command, rest) = find::find(&words).map_err(|line| line.plain())?;
    Ok((command.name, command.syntax().arguments(rest).map_err(|line| line.plain())?))
}

#[test]
fn the_bot_can_be_addressed_in_many_ways() {
    for body in [
        "!svalinn status",
        " !SVALINN\u{a0} status ",
        "!mod status",
        ".status",
        "!bot status",
        "The Guard: status",
        "bot status",
        "@bot status",
        "@bot:home.example: status",
        "[The Guard](https://matrix.to/#/@bot:home.example): status",
        "!status",
    ] {
        assert_eq!(plain(body), ["status"], "{body}");
    }
    assert_eq!(
        html(
            "Guard: status",
            "<a href=\"https://matrix.to/#/%40bot%3Ahome.example\">Guard</a>: status"
        ),
        ["status"]
    );
}

#[test]
fn talk_about_commands_runs_nothing() {
    for body in [
        "status",
        "ban a.example maybe?",
        "bot is slow today",
        "!svalinnx status",
        "!other status",
        "`!svalinn status`",
        "> !svalinn status",
        "try this:\n!svalinn status",
        "```\n!svalinn status\n```",
    ] {
        assert!(plain(body).is_empty(), "{body}");
    }
    for quoted in [
        "<blockquote>!svalinn status</blockquote>",
        "<mx-reply>!svalinn status</mx-reply>ok",
        "<pre>!svalinn status</pre>",
        "<code>!svalinn status</code>",
    ] {
        assert!(html("!svalinn status", quoted).is_empty(), "{quoted}");
    }
}

#[test]
fn what_markdown_and_phones_changed_is_changed_back() {
    assert_eq!(html("!mod ban *a*.example", "!mod ban <em>a</em>.example"), ["ban|*a*.example"]);
    assert_eq!(
        html("!mod ban @_a_:b.example", "!mod ban @<em>a</em>:b.example"),
        ["ban|@_a_:b.example"]
    );
    assert_eq!(
        html("!mod ban a.example", "<p>!mod ban <a href=\"http://a.example\">a.example</a></p>"),
        ["ban|a.example"]
    );
    assert_eq!(
        html(
            "!mod ban @me:a.example",
            "!mod ban <a href=\"matrix:u/x:b.example\">@me:a.example</a>"
        ),
        ["ban|matrix:u/x:b.example"]
    );
    assert_eq!(
        plain("!mod ban \\*.example `x y` “it’s so” isn't"),
        ["ban|*.example|x y|it’s so|isn't"]
    );
    assert_eq!(html("", "!mod rooms<br>\nthen<br>!mod rules"), ["rooms", "rules"]);
    for dash in ["--for 7d", "—for 7d", "–FOR=7d"] {
        let (name, arguments) = read(&format!("BAN a.example {dash} – rude --force")).unwrap();
        assert_eq!(
            (name, &*arguments.flags["for"], arguments.words.len(), arguments.confirmed),
            ("ban", "7d", 3, true)
        );
    }
}

#[test]
fn past_a_limit_nothing_runs() {
    let message = |body: String| commands_in(json!({"msgtype": "m.text", "body": body}));
    assert_eq!(message(format!("!mod rules\n!mod ban {}", "a".repeat(5000))), Err(TooLong::Line));
    assert_eq!(message("!mod rules\n".repeat(51)), Err(TooLong::Message));
}

#[test]
fn mistakes_are_answered_with_what_was_probably_meant() {
    for (line, answer) in [
        ("unbna a.example", "Did you mean !svalinn unban?"),
        ("rooms ad !r", "Did you mean !svalinn rooms add?"),
        ("preview", "preview watch <list>"),
        ("hijack room !a", "no counterpart for hijack. The nearest is !svalinn powerlevel"),
        ("protections capability x", "no counterpart"),
        ("kick @a:b.example --for 1h", "has no flag --for"),
        ("ban a.example --for", "needs a value"),
        ("watch a b", "one word too many"),
        ("why", "It still needs <server|user>"),
    ] {
        let said = read(line).unwrap_err();
        assert!(said.contains(answer), "{line}: {said}");
    }
}

#[test]
fn every_name_and_alias_finds_its_own_command() {
    for command in all() {
        for name in [command.name].iter().chain(command.aliases) {
            assert_eq!(find::find(&split(name)).map(|(found, _)| found.name), Ok(command.name));
        }
    }
}

/// Replaces what stands between a page's two marks. `UPDATE_DOCS=1` writes the result.
fn assert_generated(page: &str, generated: &str) {
    const START: &str = "<!-- generated: UPDATE_DOCS=1 cargo test --lib docs -->\n";
    let path = format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap();
    let (before, after) =
        (text.split_once(START).unwrap().0, text.split_once("<!-- end -->").unwrap().1);
    let current = format!("{before}{START}{generated}\n<!-- end -->{after}");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, current).unwrap();
    } else {
        assert!(
            text == current,
            "docs/{page} is out of date; run UPDATE_DOCS=1 cargo test --lib docs"
        );
    }
}

#[test]
fn the_docs_list_every_command() {
    let row = |command: &Command| {
        let aliases =
            command.aliases.iter().map(|alias| format!("`{alias}`")).collect::<Vec<_>>().join(", ");
        let also = if aliases.is_empty() { String::new() } else { format!(" Also {aliases}.") };
        format!(
            "| `{}` | {}{also} |\n",
            command.synopsis().replace('|', "\\|"),
            command.about.replace('|', "\\|")
        )
    };
    let table = |(topic, commands): (&str, &[Command])| {
        format!(
            "\n## {topic}\n\n| Command | What it does |\n| --- | --- |\n{}",
            commands.iter().map(row).collect::<String>()
        )
    };
    assert_generated("commands.md", &TOPICS.map(table).concat());
}

#[test]
fn the_docs_list_every_protection() {
    let section = |one: &protection::Declaration| {
        let row = |setting: &protection::Setting| {
            format!("| `{}` | {} | {} |\n", setting.name, setting.default, setting.about)
        };
        let stored: Vec<String> = one.stored.iter().map(|(name, _)| format!("`{name}`")).collect();
        let stored = if stored.is_empty() {
            String::new()
        } else {
            format!(" Carries over from {}.", stored.join(", "))
        };
        let rows: String = one.settings.iter().map(row).collect();
        format!(
            "\n### {}\n\n{}{stored}\n\n| Setting | Default | Meaning |\n| --- | --- | --- |\n{rows}",
            one.name, one.about
        )
    };
    assert_generated("protections.md", &protection::ALL.map(section).concat());
}
