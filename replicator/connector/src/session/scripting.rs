//! Stores the script of an EVAL, and turns EVALSHA into EVAL.

use super::{Session, run_one, verb::is};
use crate::{reply::contents, roster::lock};
use bytes::Bytes;
use gemel_duplex::Client;
use gemel_keyspace::{Command, script_sha};

fn has_text(name: &[u8]) -> bool {
    is(name, "eval") || is(name, "eval_ro")
}

/// The command that does the same with the script's text.
fn with_text(name: &[u8]) -> Option<&'static str> {
    [("evalsha", "eval"), ("evalsha_ro", "eval_ro")].iter().find(|(by_sha, _)| is(name, by_sha)).map(|names| names.1)
}

impl Session {
    /// Whether the request is fit to be sent, perhaps rewritten. Those that have no script are.
    pub(super) fn knows_script(&self, words: &mut [Bytes]) -> bool {
        let scripts = || lock(&self.connector.scripts);
        match words {
            [name, text, _, ..] if has_text(name) => scripts().get(script_sha(text).as_bytes()).is_some(),
            [name, sha, _, ..] if let Some(eval) = with_text(name) => {
                scripts().get(sha).map(|text| (*name, *sha) = (eval.into(), text)).is_some()
            }
            [name, action, ..] if is(name, "script") && is(action, "flush") => {
                scripts().clear();
                true
            }
            _ => true,
        }
    }

    /// If this fails, the request goes as it came, and gets the structure's own answer.
    pub(super) async fn learn_script(&self, words: &mut [Bytes], client: &mut Client) {
        let (script, is_text) = (&words[1], has_text(&words[0]));
        let request = vec!["script".into(), if is_text { "load" } else { "get" }.into(), script.clone()];
        let Ok(command) = Command::new(self.id, false, request) else { return };
        let reply = run_one(client, &command).await;
        match contents(&reply) {
            Some(sha) if is_text => lock(&self.connector.scripts).insert(sha, script),
            Some(text) => {
                lock(&self.connector.scripts).insert(script, text);
                self.knows_script(words);
            }
            None => {}
        }
    }
}
