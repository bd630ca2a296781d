//! The form that adds and edits endpoints, filled in as a browser would.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::access::LISTEN;
use crate::support::*;

/// Sends a request for a page, as the operator or as a tenant.
type User<'a> = Box<dyn Fn(&str, &str) -> Reply + 'a>;

fn operator(daemon: &Daemon) -> User<'_> {
    let signed_in = daemon.over_tcp("POST /login", &[], "token=the-token-of-the-admin");
    let cookie = format!("Cookie: {}", signed_in.header("set-cookie").unwrap().split(';').next().unwrap());
    Box::new(move |line, body| daemon.over_tcp(line, &[&cookie], body))
}

fn customer(daemon: &Daemon) -> User<'static> {
    let acme = daemon.tenant("acme", "");
    Box::new(move |line, body| acme.ask(line, body))
}

fn start(config: &str) -> Daemon {
    Daemon::start(&format!("{PORTAL}{LISTEN}{config}"))
}

#[derive(Clone)]
struct Form {
    path: String,
    fields: Vec<(String, String)>,
}

fn unescaped(html: &str) -> String {
    let text = html.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
    text.replace("&lt;", "<").replace("&gt;", ">").replace("&quot;", "\"").replace("&amp;", "&")
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescaped(tag.split_once(&format!(" {name}=\""))?.1.split('"').next()?))
}

fn has_flag(tag: &str, flag: &str) -> bool {
    tag.split('"').step_by(2).any(|outside| outside.split(' ').any(|word| word == flag))
}

impl Form {
    fn open(user: &User, path: &str) -> Self {
        Self::in_page(path, &user(&format!("GET {path}"), "").text)
    }

    /// What a browser would send for the page's last form.
    fn in_page(path: &str, page: &str) -> Self {
        let mut fields = Vec::<(String, String)>::new();
        for element in page.rsplit_once("<form ").unwrap().1.split('<').skip(1) {
            let (tag, text) = element.split_once('>').unwrap();
            let (name, value) = (attribute(tag, "name"), attribute(tag, "value"));
            let is_tick = matches!(attribute(tag, "type").as_deref(), Some("checkbox" | "radio"));
            let value = match tag.split(' ').next().unwrap() {
                "input" if is_tick => has_flag(tag, "checked").then(|| value.unwrap_or("on".into())),
                "input" => Some(value.unwrap_or_default().replace('\n', "")),
                "textarea" => Some(unescaped(text.strip_prefix('\n').unwrap_or(text)).replace('\n', "\r\n")),
                "select" => Some(String::new()),
                "option" if has_flag(tag, "selected") => {
                    fields.last_mut().unwrap().1 = value.unwrap();
                    None
                }
                _ => None,
            };
            fields.extend(name.zip(value));
        }
        Self { path: path.into(), fields }
    }

    fn get(&self, name: &str) -> &str {
        &self.fields.iter().find(|(other, _)| other == name).unwrap().1
    }

    fn with(mut self, name: &str, value: &str) -> Self {
        self.fields.retain(|(other, _)| other != name);
        self.fields.push((name.into(), value.into()));
        self
    }

    fn post(&self, user: &User) -> Reply {
        user(&format!("POST {}", self.path), &serde_urlencoded::to_string(&self.fields).unwrap())
    }

    /// Gives the page that follows.
    #[track_caller]
    fn save(&self, user: &User) -> String {
        let reply = self.post(user);
        assert_eq!(reply.status, 303, "{}", reply.text);
        user(&format!("GET {}", reply.header("location").unwrap()), "").text
    }
}

fn register(daemon: &Daemon, name: &str, mut keys: Value) -> String {
    keys["tenant"] = json!("acme");
    daemon.admin(&format!("PUT /v1/endpoints/{name}"), keys).expect(201);
    format!("/endpoints/{name}/edit")
}

fn any_keys(random: &mut StdRng, url: &str) -> Value {
    let filtered = |values: Value| json!({ "type": "order.paid", "filters": { "region": values } });
    let choices = json!({
        "url": [format!("{url}/a?b=<\"&c"), format!(" {url}/x\ny ")],
        "description": ["one\ntwo\r\nthree\rfour", "\n padded ", "<b>&amp;\"\u{0}", 7, ""],
        "format": ["standard", "RAW", "comapi", "papercups", "stripe", "channelio", "github"],
        "events": [
            [], "a.*", ["*", "b"], ["a,b"], ["message.sent", "order.paid", "order.paid"], [filtered(json!([]))],
            [filtered(json!(["a, b", ""]))], [filtered(json!("x\ny")), filtered(json!([1, true]))],
        ],
        "keywords": [["Thanks, but no"], [" a", "b\nc"], "one", [""]],
        "when": [false, "payload.total\n > 1 ", "true"],
        "template": [false, "\n\n{\"a\": {{ type }} }\r\n", "\"</textarea>&lt;\""],
        "headers": [{}, { "X-Key": "a: b", "x-n": 1.5 }, { "User-Agent": "", "content-type": "application/x+json" }],
        "batch": [true, false, {}, { "split": false, "timeout": "1500ms" }, { "max_events": "+7", "enabled": false }],
        "ordered": [true, false, "KEY"],
        "timeout": [3, "1m 1s", 1.5],
        "concurrency": [1, "08"],
        "rate_limit": [false, "5000/week"],
        "max_backlog": [false, 100_000, "1GiB"],
        "self_service": [true, false],
        "metadata": [{ "plan": "gold", "n": 1 }],
        "retry": [{ "success_on": 302, "schedule": [] }],
        "oauth2": [false, { "token_url": url, "client_id": " a", "client_secret": "b", "scope": ["x", "y"] }],
    });
    let mut keys = json!({ "url": url });
    for (key, values) in choices.as_object().unwrap() {
        if random.random_bool(0.6) {
            keys[key] = values.as_array().unwrap().choose(random).unwrap().clone();
        }
    }
    keys
}

#[test]
fn saving_any_endpoints_form_unchanged_changes_no_request() {
    let receiver = Receiver::ok();
    let daemon = start(
        "[defaults]\nheaders.X-Internal = 'operator'\nbatch.max_events = 3\nkeywords = ['a, b']\nordered = 'key'\n\
         [[event_type]]\ntype = 'order.paid'\nfilters = [{ name = 'region' }]",
    );
    let (users, mut random) = ([operator(&daemon), customer(&daemon)], StdRng::seed_from_u64(1));
    let event =
        json!({ "type": "order.paid", "id": "a", "timestamp": 1_700_000_000, "payload": { "total": 7 } });
    for number in 0..60 {
        let (name, keys) = (format!("e{number}"), any_keys(&mut random, &receiver.url));
        let path = register(&daemon, &name, keys.clone());
        // The tag changes with any stored key, hidden ones too. Signatures differ from one request to the next.
        let state = || {
            let preview = daemon.admin(&format!("POST /v1/endpoints/{name}/preview"), &event).json;
            let headers = preview["headers"].as_object().map(|all| Vec::from_iter(all.keys().cloned()));
            json!([daemon.get(&format!("/v1/endpoints/{name}"))["etag"], preview["url"], headers])
        };
        let before = state();
        for user in &users {
            Form::open(user, &path).save(user);
            assert_eq!(state(), before, "{keys}");
        }
    }
}

#[test]
fn an_open_form_undoes_nobodys_change() {
    let daemon = start("");
    let [first, second, third] = ["1", "2", "3"].map(|path| format!("{}/{path}", nowhere()));
    let (path, user) = (register(&daemon, "a", json!({ "url": first })), customer(&daemon));
    let url = || daemon.get("/v1/endpoints/a/url")["url"].take();
    let stale = Form::open(&user, &path);
    daemon
        .admin("PATCH /v1/endpoints/a", json!({ "url": second, "events": ["a.*"], "batch": {} }))
        .expect(200);

    stale.clone().with("description", "mine").save(&user);
    let shown = daemon.get("/v1/endpoints/a");
    assert_eq!(json!([url(), shown["description"], shown["events"]]), json!([second, "mine", ["a.*"]]));
    assert!(shown["batch"].is_object());

    assert_eq!(stale.clone().with("headers", "X-Key: for the first").post(&user).status, 409);
    let conflict = stale.with("url", &third).with("when", "true").post(&user);
    assert!(conflict.status == 409 && conflict.text.contains(&second) && url() == second, "{conflict:?}");
    let again = Form::in_page(&path, &conflict.text);
    assert_eq!([again.get("url"), again.get("when"), again.get("description")], [&third, "true", "mine"]);
    again.save(&user);
    again.save(&user);
    assert_eq!(json!([url(), daemon.get("/v1/endpoints/a")["events"]]), json!([third, ["a.*"]]));
}

#[test]
fn a_new_format_keeps_the_subscription() {
    let daemon = start("");
    let keys = json!({ "url": nowhere(), "format": "comapi", "events": ["message.sent"] });
    let user = operator(&daemon);
    let [same, wider] = ["a", "b"].map(|name| Form::open(&user, &register(&daemon, name, keys.clone())));
    same.with("format", "raw").save(&user);
    wider.with("format", "raw").with("patterns", "x").save(&user);
    let shown = ["a", "b"].map(|name| daemon.get(&format!("/v1/endpoints/{name}")));
    assert_eq!(
        json!([shown[0]["format"], shown[0]["events"], shown[1]["events"]]),
        json!(["raw", ["message.sent"], ["message.sent", "x"]])
    );
}

#[test]
fn the_dashboard_shows_and_decides_whether_a_tenant_gets_the_default_headers() {
    let daemon = start("[defaults]\nheaders = { X-Internal = 'a', X-Env = 'b' }\npublic_headers = ['x-env']");
    let user = operator(&daemon);
    assert_has(user("GET /add", "").text, "The defaults have the header X-Internal.");
    for (name, path, choice, expected) in [
        ("a", "/add?tenant=acme", "", json!({ "X-Env": "…" })),
        ("b", "/add?tenant=acme", "false", json!({ "X-Internal": "…", "X-Env": "…" })),
        ("c", "/add", "", json!({ "X-Internal": "…", "X-Env": "…" })),
    ] {
        Form::open(&user, path)
            .with("url", nowhere())
            .with("name", name)
            .with("self_service", choice)
            .save(&user);
        assert_eq!(daemon.get(&format!("/v1/endpoints/{name}"))["headers"], expected, "{name}");
    }
    Site::new("defaults.public_headers = ['X-Env']").cli("check").fails(78, "no value written for `X-Env`");
}

#[test]
fn a_customer_can_post_to_each_chat_service() {
    let (daemon, receiver) = (start("defaults.batch = {}"), Receiver::ok());
    let user = customer(&daemon);
    let page = user("GET /add", "").text;
    for service in ["Slack", "Discord", "Teams"] {
        assert_has(&page, &format!("Start from {service}"));
        let form = Form::open(&user, "/add").with("url", &format!("{}/{service}", receiver.url));
        Form::in_page("/add", &form.with("chat", service).post(&user).text).save(&user);
    }
    let example =
        attribute(page.split_once("<textarea name=\"template\"").unwrap().1, "placeholder").unwrap();
    let form = Form::open(&user, "/add").with("url", &format!("{}/example", receiver.url));
    form.with("format", "raw").with("batch", "").with("template", &example).save(&user);

    let payload = json!({ "total": 7, "name": "<!channel>" });
    daemon.send(json!({ "type": "a_b", "tenant": "acme", "payload": payload }).to_string());
    let requests = receiver.wait(4);
    let body = |path: &str| requests.iter().find(|request| request.line.contains(path)).unwrap().json();
    assert_eq!(body("Slack"), json!({ "text": "*a_b*\n{\"total\":7,\"name\":\"&lt;!channel&gt;\"}" }));
    assert_has(body("Discord")["content"].as_str().unwrap(), "a\\_b");
    assert_eq!(body("Discord")["allowed_mentions"], json!({ "parse": [] }));
    let card = &body("Teams")["attachments"][0]["content"];
    assert_eq!(card["body"][1]["inlines"][0]["text"], payload.to_string());
    assert_eq!(body("example"), json!({ "text": "Paid: 7" }));
}

#[test]
fn what_would_be_dropped_is_refused_with_advice_that_a_customer_can_use() {
    let daemon = start("");
    let user = customer(&daemon);
    for (field, value, advice) in [
        ("client_id", "a", "without “OAuth2 token URL”"),
        ("client_secret", "a", "without “OAuth2 token URL”"),
        ("max_events", "5", "without “Send in batches”"),
        ("batch_timeout", "5", "without “Send in batches”"),
        ("headers", "X-Key: 1\nX-Key: 2", "given twice"),
        ("headers", "X-Key: 1\nx-key: 2", "given twice"),
        ("template", "{{ paylod }}", "Template: line 1"),
        ("when", "{{ true }}", "Condition: write the expression alone"),
        ("url", "${URL}", "URL: it is not a URL"),
    ] {
        let reply = Form::open(&user, "/add").with("url", nowhere()).with(field, value).post(&user);
        assert_eq!(reply.status, 400, "{field}");
        assert_has(&reply.text, advice);
        assert!(
            !reply.text.contains("_env") && (field == "url" || !reply.text.contains("no variable expanded"))
        );
        assert_eq!(Form::in_page("/add", &reply.text).get(field), value.replace('\n', "\r\n"));
    }
    assert_eq!(daemon.get("/v1/endpoints")["items"], json!([]));
}

#[test]
fn turning_batches_off_and_on_keeps_the_operators_settings_for_them() {
    let daemon = start("");
    let path =
        register(&daemon, "a", json!({ "url": nowhere(), "batch": { "split": false, "max_size": 5000 } }));
    let batch = || daemon.get("/v1/endpoints/a")["batch"].take();
    let before = batch();
    for user in [operator(&daemon), customer(&daemon)] {
        Form::open(&user, &path).with("batch", "").save(&user);
        assert_eq!(batch(), Value::Null);
        Form::open(&user, &path).with("batch", "on").save(&user);
        assert_eq!(batch(), before);
    }
}

#[test]
fn the_operators_default_credentials_reach_no_address_that_the_operator_did_not_choose() {
    let daemon = start("defaults.headers = { X-Internal = 'sesame' }");
    let (operator, acme) = (operator(&daemon), daemon.tenant("acme", ""));
    let name = acme.add(json!({ "url": nowhere() }));
    let (path, api) = (format!("/endpoints/{name}/edit"), format!("/v1/endpoints/{name}"));
    Form::open(&operator, &path).with("self_service", "").save(&operator);
    assert_eq!(daemon.get(&api)["self_service"], true);

    let stale = Form::open(&operator, &path).with("self_service", "false");
    acme.ask(&format!("PATCH {api}"), json!({ "url": format!("{}/moved", nowhere()) })).expect(200);
    assert_eq!((stale.post(&operator).status, &daemon.get(&api)["self_service"]), (409, &json!(true)));
}

#[test]
fn a_stale_form_does_not_turn_batches_on_again_and_a_repeated_one_is_no_conflict() {
    let daemon = start("");
    let (user, path) = (customer(&daemon), register(&daemon, "a", json!({ "url": nowhere(), "batch": {} })));
    let stale = Form::open(&user, &path).with("max_events", "7");
    daemon.admin("PATCH /v1/endpoints/a", json!({ "batch": false })).expect(200);
    assert_eq!((stale.post(&user).status, &daemon.get("/v1/endpoints/a")["batch"]), (409, &Value::Null));

    let form = Form::open(&user, &path).with("headers", "X-Key: 1").with("keywords", "a,b");
    (0..2).for_each(|_| assert_has(form.save(&user), "Saved."));
}
