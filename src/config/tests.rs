use std::path::Path;

use super::*;

const MINIMAL: &str =
    "homeserver = \"example.org\"\naccess_token = \"SECRET\"\nmanager = \"@a:example.org\"\n";

fn load_in(
    folder: &Path,
    name: &str,
    text: &str,
    variables: &[(&str, &str)],
) -> Result<Config, String> {
    std::fs::write(folder.join(name), text).unwrap();
    let origin = Origin { file: Some(folder.join(name)), ..Origin::default() };
    let variables =
        variables.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
    Config::load_with(&origin, variables).map_err(|error| error.to_string())
}

fn load(name: &str, text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    load_in(tempfile::tempdir().unwrap().path(), name, text, variables)
}

#[test]
fn the_example_loads_names_every_key_and_shows_the_true_defaults() {
    let example = include_str!("../../config/svalinn.example.toml");
    for key in source::KEYS {
        assert!(example.contains(key), "{key} is missing from the example");
    }
    let folder = tempfile::tempdir().unwrap();
    let defaults = &example[example.find("# Defaults").unwrap()..];
    let spelled_out =
        example.replace(defaults, &defaults.replace("\n#", "\n").replace("\n ", "\n# "));
    let [plain, spelled_out] =
        [example, &spelled_out].map(|text| load_in(folder.path(), "c.toml", text, &[]).unwrap());
    let without_globs = |config: Config| format!("{:?}", config);
    assert_eq!(without_globs(plain), without_globs(spelled_out));
}

#[test]
fn variables_alone_are_enough() {
    let variables = [
        ("SVALINN_HOMESERVER", "https://example.org/"),
        ("SVALINN_USER", "bot"),
        ("SVALINN_PASSWORD", "007"),
        ("SVALINN_MANAGEMENT_ROOM", "#mods:example.org"),
        ("SVALINN_POLICY_FILES", "a.txt, b.csv"),
        ("SVALINN_PORT", "tcp://192.0.2.1:80"),
    ];
    let variables = variables.map(|(key, value)| (key.to_owned(), value.to_owned())).to_vec();
    let config = Config::load_with(&Origin::default(), variables).unwrap();
    assert_eq!(config.account.password.unwrap().1.expose(), "007");
    assert_eq!(config.policy_files, [Path::new("a.txt"), Path::new("b.csv")]);
    assert_eq!(config.ignored, ["SVALINN_PORT"]);
}

#[test]
fn variables_override_the_file_and_the_images_defaults_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let token = folder.path().join("token");
    std::fs::write(&token, "\u{feff}from-file\r\n").unwrap();
    let variables = [
        ("SVALINN_ACCESS_TOKEN_FILE", token.to_str().unwrap()),
        ("SVALINN_DEFAULT_DATA_DIR", "/data"),
        ("SVALINN_DEFAULT_HEALTH_LISTEN", "8080"),
    ];
    let config =
        load_in(folder.path(), "c.toml", &format!("{MINIMAL}Data-Dir = \"mine\""), &variables)
            .unwrap();
    assert_eq!(config.account.access_token.as_ref().unwrap().expose(), "from-file");
    assert_eq!(config.data_dir, folder.path().join("mine"));
    assert_eq!(config.health.as_ref().unwrap().listen.to_string(), "127.0.0.1:8080");
    assert!(!format!("{config:?}").contains("from-file"));
}

#[test]
fn each_mistake_gets_one_line_with_the_fix_and_no_secret() {
    for (text, expected) in [
        (MINIMAL.replace("homeserver", "homserver"), "did you mean homeserver?"),
        (MINIMAL.replace("\"SECRET\"", "SECRET"), "line 2"),
        (MINIMAL.replace("access_token", "password"), "set user"),
        (MINIMAL.replace("SECRET", "SECRET SECRET"), "no spaces"),
        (MINIMAL.replace("@a:example.org", "SECRET"), "must be a user ID"),
        (MINIMAL.replace("\"example.org\"", "\"ftp://example.org\""), "must be a URL"),
        (format!("{MINIMAL}dry_run = \"maybe\""), "true or false"),
        (format!("{MINIMAL}acl_interval = 5"), "such as \"5s\""),
        (format!("{MINIMAL}recovery_key_file = \"absent\""), "check the path"),
    ] {
        let error = load("c.toml", &text, &[]).unwrap_err();
        assert!(
            error.contains(expected) && !error.contains("SECRET") && !error.contains('\n'),
            "{error}"
        );
    }
    assert!(load("c.toml", MINIMAL, &[("SVALINN_DRYRUN", "1")]).unwrap_err().contains("dry_run?"));
    assert!(
        load("c.yaml", &format!("a: {}", "[".repeat(100_000)), &[]).unwrap_err().contains("nested")
    );
}

#[test]
fn yaml_takes_identifiers_without_quotes() {
    for room in ["!abc:example.org", "!v12room", "#mods:example.org"] {
        let text = format!(
            "homeserver: example.org\naccess_token: t\nmanagement_room: {room} # ours\nmanager: @a:example.org\n\
             prefixes: [!mod, other]\nprotected_rooms:\n  - {room}\n"
        );
        let config = load("c.yaml", &text, &[]).unwrap();
        assert!(matches!(&config.management, Management::Room(found) if found.name == room));
        assert_eq!(config.protected_rooms[0].name, room);
        assert_eq!(config.prefixes, ["!svalinn", "!mod", "!other"]);
    }
}

#[test]
fn another_bots_yaml_works_as_it_is() {
    let text = r##"
homeserverUrl: "http://pantalaimon:8008"
rawHomeserverUrl: "https://matrix.example.org"
accessToken: "YOUR_TOKEN_HERE"
pantalaimon: {use: true, username: bot, password: secret}
dataPath: "/data/storage"
managementRoom: "#mods:example.org"
logLevel: "INFO"
noop: true
disableServerACL: true
automaticallyRedactForReasons: ["spam*", "[ad]"]
commands: {additionalPrefixes: [mod], confirmWildcardBan: true}
protections: {wordlist: {words: [casino], minutesBeforeTrusting: 5}}
health: {healthz: {enabled: true, port: 8081, address: "0.0.0.0", endpoint: "/up", unhealthyStatus: 418}}
web: {enabled: false}
max_removals: 9
"##;
    let config = load("production.yaml", text, &[]).unwrap();
    assert_eq!(config.account.homeserver, "https://matrix.example.org");
    assert_eq!(
        (config.account.access_token, config.account.password.unwrap().0.as_str()),
        (None, "bot")
    );
    assert!(config.dry_run && !config.limits.server_acls && config.limits.max_removals == 9);
    assert_eq!(
        ["SPAM/x", "[ad]", "a"].map(|reason| config.limits.redact_reasons.is_match(reason)),
        [true, true, false]
    );
    assert_eq!(config.prefixes, ["!svalinn", "!mod", "!draupnir", "!mjolnir"]);
    assert_eq!((config.words, config.words_newcomer_minutes), (vec!["casino".to_owned()], Some(5)));
    let health = config.health.unwrap();
    assert_eq!(
        (health.listen.port(), health.path.as_str(), health.unhealthy_status),
        (8081, "/up", 418)
    );
    assert_eq!(config.ignored, ["commands.confirmWildcardBan", "web.enabled"]);
}

#[test]
fn draupnirs_antispam_keys_and_flag_carry_over_beside_the_images_health_port() {
    let folder = tempfile::tempdir().unwrap();
    let text = "homeserverUrl: example.org\naccessToken: t\ninitialManager: '@a:example.org'\n\
        pantalaimon: {use: true, username: bot}\nprotections: {wordlist: {words: [casino]}}\n\
        web: {enabled: true, address: 0.0.0.0, synapseHTTPAntispam: {enabled: true, authorization: typed}}";
    let image = [("SVALINN_DEFAULT_HEALTH_LISTEN", "8080")];
    let config = load_in(folder.path(), "c.yaml", text, &image).unwrap();
    let listener = config.listener.unwrap();
    assert_eq!(listener.address.to_string(), "0.0.0.0:8080");
    assert_eq!(
        (listener.antispam_secret.unwrap().expose(), listener.policy_server),
        ("typed", false)
    );
    assert!(config.health.unwrap().listen.port() == 8081 && config.words_anywhere);
    assert!(config.ignored.is_empty());

    let file = folder.path().join("secret");
    std::fs::write(&file, "filed\n").unwrap();
    let secret_files = vec![("antispam_secret", "--a", file.clone()), ("password", "--b", file)];
    let origin = Origin { file: Some(folder.path().join("c.yaml")), bot: None, secret_files };
    let config = Config::load_with(&origin, Vec::new()).unwrap();
    assert_eq!(config.listener.unwrap().antispam_secret.unwrap().expose(), "filed");
    assert_eq!(config.account.password.unwrap().1.expose(), "filed");
}

#[test]
fn prevention_needs_a_port_of_its_own() {
    let error = |more: &str| {
        load("c.toml", &format!("{MINIMAL}policy_server = true\n{more}"), &[]).unwrap_err()
    };
    assert!(error("").contains("set listen"));
    assert!(error("listen = 80\nhealth_listen = 80").contains("another port"));
    assert!(load("c.toml", &format!("{MINIMAL}listen = 80"), &[]).unwrap().listener.is_none());
}
