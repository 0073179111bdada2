//! Writes the CRDs as a page of Markdown.

use serde_json::Value;

const INTRODUCTION: &str = "# API reference

The fields of `gemel.dev/v1alpha1`, as its CRDs describe them. [API](api.md) says how the kinds behave, and
[Manifests](manifests.md) how names, sizes and durations are written.
";

pub fn page(definitions: &[Value]) -> String {
    let mut page = Page { text: INTRODUCTION.into(), listed: Vec::new(), kind: "", rules: Vec::new() };
    definitions.iter().for_each(|definition| page.kind(&definition["spec"]));
    page.text
}

struct Page<'a> {
    text: String,
    /// Each set of fields that the page has listed, with the kind and the path that it was listed under.
    listed: Vec<(&'a Value, &'a str, String)>,
    kind: &'a str,
    /// The messages of that kind's rules.
    rules: Vec<&'a str>,
}

impl<'a> Page<'a> {
    fn kind(&mut self, definition: &'a Value) {
        let (names, root) = (&definition["names"], &definition["versions"][0]["schema"]["openAPIV3Schema"]);
        self.kind = text(&names["kind"]);
        let (about, short) = (text(&root["description"]), text(&names["shortNames"][0]));
        self.text += &format!("\n## {}\n\n{about} Its short name is `{short}`.\n", self.kind);

        self.text += "\n| `spec` | Type | Default | Meaning |\n|---|---|---|---|\n";
        self.note_rules(root);
        self.fields("spec", &root["properties"]["spec"]);
        self.text += "\nThese rules are checked at apply:\n\n";
        self.rules.sort();
        self.text.extend(self.rules.drain(..).map(|rule| format!("- {rule}\n")));

        self.text += "\n| `status` | Type | Meaning |\n|---|---|---|\n";
        self.fields("status", &root["properties"]["status"]);
    }

    fn note_rules(&mut self, schema: &'a Value) {
        self.rules.extend(list(&schema["x-kubernetes-validations"]).map(|rule| text(&rule["message"])));
    }

    fn fields(&mut self, parent: &str, schema: &'a Value) {
        self.note_rules(schema);
        let mut fields: Vec<_> = schema["properties"].as_object().into_iter().flatten().collect();
        // Its fields are then listed under `lastSwap`, which people read more often.
        fields.sort_by_key(|(name, _)| *name == "history");
        for (name, field) in fields {
            let (path, mut meaning) = (format!("{parent}.{name}"), text(&field["description"]).replace('|', "\\|"));
            let (inner, inner_path) = field.get("items").map_or((field, path.clone()), |it| (it, format!("{path}[]")));
            let earlier = self.listed.iter().find(|(fields, ..)| Some(*fields) == inner.get("properties"));
            // The operator's own records and Kubernetes' types are not for this page to explain.
            let is_opened = earlier.is_none() && !meaning.ends_with("Never edit it.") && name != "resources";
            if let Some((_, kind, place)) = earlier {
                let owner = if *kind == self.kind { String::new() } else { format!(" in a {kind}") };
                meaning += &format!(" Its fields are those of `{place}`{owner}.");
            }
            let default = match &field["default"] {
                _ if parent.starts_with("status") => String::new(),
                _ if list(&schema["required"]).any(|required| required == name) => " required |".into(),
                Value::Null | Value::Object(_) | Value::Array(_) => " |".into(),
                Value::String(word) => format!(" `{word}` |"),
                other => format!(" `{other}` |"),
            };
            let shown = path.split_once('.').unwrap().1;
            self.text += &format!("| `{shown}` | {} |{default} {meaning} |\n", type_of(field));
            if field.get("items").is_some() {
                self.note_rules(field);
            }
            if is_opened {
                self.listed.extend(inner.get("properties").map(|fields| (fields, self.kind, path)));
                self.fields(&inner_path, inner);
            }
        }
    }
}

fn type_of(schema: &Value) -> String {
    let bounds = |least: &str, most: &str, unit: &str| match [least, most].map(|limit| schema[limit].as_f64()) {
        // A rule has the true bounds, where these are only those of the Rust type.
        _ if unit.is_empty() && schema[most] == 255.0 => String::new(),
        [Some(least), Some(most)] => format!(", {least} to {most}{unit}"),
        [None, Some(most)] => format!(", up to {most}{unit}"),
        _ => String::new(),
    };
    let pattern = text(&schema["pattern"]);
    match text(&schema["type"]) {
        _ if schema["enum"].is_array() => {
            list(&schema["enum"]).map(|word| format!("`{}`", text(word))).collect::<Vec<_>>().join(", ")
        }
        _ if schema["x-kubernetes-int-or-string"] == true => "size".into(),
        "string" if pattern.ends_with("|m|h))+)$") => "duration".into(),
        "string" if pattern.starts_with("^[a-z0-9]") => "name".into(),
        "string" if schema["format"] == "date-time" => "time".into(),
        "string" => format!("text{}", bounds("minLength", "maxLength", " characters")),
        "integer" => format!("integer{}", bounds("minimum", "maximum", "")),
        "array" => format!("list of {}{}", type_of(&schema["items"]), bounds("minItems", "maxItems", " items")),
        "object" if schema["additionalProperties"].is_object() => {
            format!("map of {}", type_of(&schema["additionalProperties"]))
        }
        other => other.into(),
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
