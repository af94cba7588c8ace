use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::dev::testing::{rule, seeded};

fn rules(format: Format, text: &str) -> Vec<Rule> {
    let entries = parse(&ListId::default(), format, text.as_bytes()).unwrap();
    let mut rules: Vec<Rule> =
        entries.values().filter_map(Entry::rule).map(|r| (**r).clone()).collect();
    rules.sort_by(|a, b| a.entity.cmp(&b.entity));
    rules
}

fn names(format: Format, text: &str) -> Vec<String> {
    rules(format, text).iter().map(|rule| rule.entity.to_string()).collect()
}

fn fault(format: Format, text: &str) -> String {
    parse(&ListId::default(), format, text.as_bytes()).unwrap_err().to_string()
}

#[test]
fn the_example_files_all_say_the_same() {
    for (format, text) in [
        (Format::Text, include_str!("../../../policies/example.txt")),
        (Format::Toml, include_str!("../../../policies/example.toml")),
        (Format::Csv, include_str!("../../../policies/example.csv")),
        (Format::Json, include_str!("../../../policies/example.json")),
    ] {
        assert_eq!(names(format, text), ["*.raid.example", "spam.example", "@troll:example.org"]);
    }
}

#[test]
fn csv_is_read_as_spreadsheets_save_it() {
    let clean = rules(Format::Csv, "entity,reason\na.example,spam\n@b:c.example,\n");
    for text in [
        "Our bans\r\n\r\n Entity ; REASON \r\n A.Example ; spam \r\n;\r\n'@b:c.example;\r\n",
        "sep=\t\nreason\tentity\nspam\ta.example\n\n\t@b:c.example",
        "\u{feff}\"entity\",\"reason\",notes\n\"a.example\",\"spam\",x\n@b:c.example\n",
    ] {
        assert_eq!(rules(Format::Csv, text), clean, "{text:?}");
    }
}

#[test]
fn an_acl_is_a_list_of_servers() {
    let acl = r#"{"allow": ["*"], "deny": ["B.example:80", 7, "https://x", "*.a.example"]}"#;
    assert_eq!(names(Format::Json, acl), ["*.a.example", "b.example"]);
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (format, text, expected) in [
        (
            Format::Text,
            "# bans\na.example\nhttps://b.example\n",
            "line 3: \"https://b.example\" is not a server",
        ),
        (Format::Text, "a.example b.example", "line 1: write one entity a line"),
        (Format::Text, " \n", "line 1: the file is empty"),
        (Format::Toml, "servers = [\n\"a.example\",\n\"a b\"]", "line 3: \"a b\" is not a server"),
        (Format::Toml, "\n[[rule]]\nentity = \"a.exa", "line 3: "),
        (Format::Toml, "\nserver = []", "line 2: unknown field `server`"),
        (Format::Text, "a.example\u{a0}b.example", "line 1: it has a no-break space"),
        (Format::Toml, "\nservers\u{a0}= []", "line 2: it has a no-break space"),
        (Format::Text, "a.example,\n", "line 1: it has a trailing comma"),
        (Format::Json, "{\"deny\": [\"a.example\",]}", "line 1: not valid JSON (trailing comma"),
        (Format::Json, "```json\n[]\n```", "line 1: that is a Markdown fence"),
        (Format::Text, "192.0.2.1 a.example", "line 1: write one entity a line"),
        (Format::Csv, "a.example,spam\n", "line 1: there is no header"),
        (Format::Csv, "server,a.example\nserver,b.example\n", "line 1: there is no header"),
        (Format::Csv, "user,server\n@a:b.example,b.example\n", "line 1: both user and server"),
        (Format::Csv, "user,reason\nb.example,x\n", "line 2: \"b.example\" is not a user"),
        (Format::Csv, "title\nentity,reason\n\n\n,spam\n", "line 5: \"\" is empty"),
        (Format::Csv, "entity,reason\na.example,\"open\nb.example,x\n", "line 2: a quotation mark"),
        (Format::Csv, "entity,reason\na.example,x\nb.exa", "line 3: the last row is cut off"),
        (Format::Json, "[\n{\"type\": \"m.pol", "line 2: not valid JSON"),
        (Format::Json, "[\n\"a.example\"]", "line 2: expected an array of policy events"),
    ] {
        assert!(fault(format, text).starts_with(expected), "{text:?} gave {}", fault(format, text));
    }
}

#[test]
fn an_export_never_shows_a_takedown() {
    let takedown =
        |name| Rule { takedown: true, reason: "secret".into(), ..rule(&ListId::default(), name) };
    for (as_csv, format) in [(true, Format::Csv), (false, Format::Json)] {
        let (text, left_out) = export(
            [takedown("secret.example"), takedown("*.secret.example")].iter(),
            |_| false,
            as_csv,
        );
        assert!(!text.contains("secret") && left_out == 1);
        let read = rules(format, &text);
        assert!(read[0].takedown && read[0].entity.matches("secret.example"));
    }
}

#[test]
fn a_ban_of_what_a_takedown_hides_is_exported_as_a_hashed_ban() {
    let (text, _) = export([rule(&ListId::default(), "secret.example")].iter(), |_| true, false);
    let read = rules(Format::Json, &text);
    assert!(
        !text.contains("secret") && !read[0].takedown && read[0].entity.matches("secret.example")
    );
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn an_export_loads_again_and_starts_no_formula(
        rows in vec(("@?[a-c*-]{1,3}\\.example", "[=+@'\",;\n aé-]{0,6}"), 0..6),
    ) {
        let by_entity: BTreeMap<_, _> = rows.iter().map(|(name, reason)| {
            let entity = Entity::guess(&name.replace('@', "@u:").replace(":*", ":")).unwrap();
            (entity.clone(), Rule::new(ListId::default(), entity, reason))
        }).collect();
        let expected: Vec<Rule> = by_entity.into_values().collect();
        prop_assert_eq!(&rules(Format::Json, &export(expected.iter(), |_| false, false).0), &expected);
        let csv = export(expected.iter(), |_| false, true).0;
        prop_assert_eq!(&rules(Format::Csv, &csv), &expected);
        for record in ::csv::Reader::from_reader(csv.as_bytes()).records() {
            prop_assert!(record.unwrap().iter().all(|cell| !cell.starts_with(['=', '+', '-', '@'])));
        }
    }
}

#[test]
fn published_forms_ban_what_they_mean_and_name_what_is_left_out() {
    let event = r#"{"type": "m.policy.rule.server", "content": {"entity": "a.example", "recommendation": "m.ban"}}"#;
    let fediverse = "#domain,#severity,#public_comment\na.example,Suspend,rude\nb.example,silence,\nc.example,noop,\nd*.ex*e,suspend,null\n";
    for (format, text, left_out) in [
        (Format::Text, "[Adblock Plus 2.0]\n! Title: bans\n||a.example^\n", &[][..]),
        (Format::Text, "127.0.0.1 localhost\nff02::1 ip6-allnodes\n0.0.0.0 a.example # May", &[]),
        (Format::Text, "a.example\nbar***.*et", &["bar***.*et"]),
        (Format::Csv, "\"a.example\"\n", &[]),
        (Format::Csv, fediverse, &["d*.ex*e", "b.example", "c.example"]),
        (Format::Json, event, &[]),
        (Format::Json, r#"{"allow": ["*", "b.example"], "deny": ["a.example"]}"#, &["b.example"]),
    ] {
        let entries = parse(&ListId::default(), format, text.as_bytes()).unwrap();
        let named = entries
            .values()
            .filter_map(|it| if let Entry::Mistyped(name, _) = it { Some(&**name) } else { None });
        assert_eq!(
            (names(format, text), Vec::from_iter(named)),
            (vec!["a.example".to_owned()], left_out.to_vec()),
            "{text}"
        );
    }
    assert_eq!(&*rules(Format::Csv, fediverse)[0].reason, "rude");
}

#[test]
fn a_row_with_its_kind_is_no_repeated_header() {
    let text = "kind,entity\nserver,entity\nkind,entity\n";
    assert_eq!(parse(&ListId::default(), Format::Csv, text.as_bytes()).map(|it| it.len()), Ok(1));
}
