//! `modelDescription.xml`, in both versions of the standard.

use super::{Causality, Variable};
use crate::model::Model;
use crate::output::escape;
use crate::problem::seconds_in;
use indexmap::IndexSet;

const STATUS: &str = "0 feasible, 1 unconfirmed, 2 outside its limits, 3 infeasible, 4 not simulated, -1 refused";
const LOG_CATEGORIES: &str = r#"  <LogCategories>
    <Category name="logStatusWarning"/>
    <Category name="logStatusError"/>
  </LogCategories>
"#;

pub struct Description<'d> {
    pub is_version_3: bool,
    pub model: &'d Model,
    pub variables: &'d [Variable],
    pub identifier: &'d str,
    pub token: &'d str,
}

fn double(value: f64) -> String {
    format!("{value:?}").replace("inf", "INF")
}

/// Nothing, if there is no value.
fn attribute(name: &str, value: Option<&str>) -> String {
    value.filter(|value| !value.is_empty()).map_or_else(String::new, |value| format!(r#" {name}="{}""#, escape(value)))
}

/// A unit's name may hold no tab or line break.
fn unit_name(unit: &str) -> Option<String> {
    Some(unit.split_whitespace().collect::<Vec<_>>().join(" ")).filter(|name| !name.is_empty())
}

/// Nothing, if there is nothing inside it, which the schemas forbid.
fn element(indent: &str, name: &str, inside: &str) -> String {
    if inside.is_empty() { String::new() } else { format!("{indent}<{name}>\n{inside}{indent}</{name}>\n") }
}

impl Causality {
    pub(super) fn is_output(self) -> bool {
        matches!(self, Causality::Input(_) | Causality::Status | Causality::Estimate(_) | Causality::Spread(_))
    }

    /// Its causality and its variability, in the standard's words.
    fn words(self) -> [&'static str; 2] {
        match self {
            Causality::Time => ["independent", "continuous"],
            Causality::Reading(_) => ["input", "continuous"],
            Causality::Constant(_) => ["parameter", "tunable"],
            Causality::DerivedConstant(_) => ["calculatedParameter", "tunable"],
            _ => ["output", "discrete"],
        }
    }
}

impl Description<'_> {
    fn unit(&self, variable: &Variable) -> Option<String> {
        let unit = if variable.causality == Causality::Time { &self.model.info.time_unit } else { &variable.unit };
        unit.as_deref().and_then(unit_name)
    }

    fn units(&self) -> String {
        let names: IndexSet<String> = self.variables.iter().filter_map(|own| self.unit(own)).collect();
        let time = self.model.info.time_unit.as_deref().and_then(unit_name);
        let definition = |name: &String| {
            let seconds = seconds_in(name).filter(|_| time.as_ref() == Some(name));
            let base = seconds.map_or_else(String::new, |own| format!(r#"<BaseUnit s="1" factor="{}"/>"#, double(own)));
            format!("    <Unit{}>{base}</Unit>\n", attribute("name", Some(name)))
        };
        element("  ", "UnitDefinitions", &names.iter().map(definition).collect::<String>())
    }

    fn variable(&self, (reference, variable): (usize, &Variable)) -> String {
        let ([causality, variability], is_status) =
            (variable.causality.words(), variable.causality == Causality::Status);
        let common = format!(
            r#"name="{}" valueReference="{reference}" causality="{causality}" variability="{variability}"{}"#,
            escape(&variable.name),
            attribute("description", is_status.then_some(STATUS)),
        );
        let start = matches!(variable.causality, Causality::Reading(_) | Causality::Constant(_))
            .then(|| double(variable.start));
        let typed = attribute("unit", self.unit(variable).as_deref()) + &attribute("start", start.as_deref());
        match (self.is_version_3, is_status) {
            (true, true) => format!("    <Int32 {common}/>\n"),
            (true, false) => format!("    <Float64 {common}{typed}/>\n"),
            (false, true) => format!("    <ScalarVariable {common}><Integer/></ScalarVariable>\n"),
            (false, false) => format!("    <ScalarVariable {common}><Real{typed}/></ScalarVariable>\n"),
        }
    }

    /// No output depends on a reading of the same instant, so a loop around the FMU is not algebraic.
    fn structure(&self) -> String {
        // FMI 2 refers to a variable by its place, counted from 1.
        let first = usize::from(!self.is_version_3);
        let numbers = |wanted: fn(Causality) -> bool| {
            (first..).zip(self.variables).filter(move |own| wanted(own.1.causality)).map(|own| own.0.to_string())
        };
        let parameters = numbers(|own| matches!(own, Causality::Constant(_))).collect::<Vec<_>>().join(" ");
        let list = |name: &str, wanted: fn(Causality) -> bool, dependencies: &str| {
            let (indent, tag) = if self.is_version_3 {
                ("    ", format!("{name} valueReference"))
            } else {
                ("      ", "Unknown index".into())
            };
            let lines: String = numbers(wanted)
                .map(|own| format!("{indent}<{tag}=\"{own}\" dependencies=\"{dependencies}\"/>\n"))
                .collect();
            if self.is_version_3 { lines } else { element("    ", &format!("{name}s"), &lines) }
        };
        let is_calculated = |own: Causality| own.is_output() || matches!(own, Causality::DerivedConstant(_));
        list("Output", Causality::is_output, "") + &list("InitialUnknown", is_calculated, &parameters)
    }

    fn root_attributes(&self) -> String {
        let (version, token) = if self.is_version_3 { ("3.0", "instantiationToken") } else { ("2.0", "guid") };
        let is_structured = self.variables.iter().all(|own| own.name.is_ascii());
        let (info, tool) = (&self.model.info, concat!("nmpc-mads ", env!("CARGO_PKG_VERSION")));
        [
            ("fmiVersion", version),
            ("modelName", if info.name.is_empty() { self.identifier } else { &info.name }),
            (token, self.token),
            ("description", &info.description),
            ("generationTool", tool),
            ("variableNamingConvention", if is_structured { "structured" } else { "flat" }),
        ]
        .map(|(name, value)| attribute(name, Some(value)))
        .concat()
    }

    pub fn to_xml(&self) -> String {
        let (model, period) = (self.model, self.model.default_period());
        let stop = model.settings.mpc.steps.map(|steps| model.start + steps.0 as f64 * period);
        let memory = if self.is_version_3 { "" } else { r#" canNotUseMemoryManagementFunctions="true""# };
        [
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n".into(),
            format!("<fmiModelDescription{}>\n", self.root_attributes()),
            format!(
                "  <CoSimulation modelIdentifier=\"{}\" canHandleVariableCommunicationStepSize=\"true\"{memory}/>\n",
                self.identifier
            ),
            self.units(),
            LOG_CATEGORIES.into(),
            format!(
                "  <DefaultExperiment startTime=\"{}\" stopTime=\"{}\" stepSize=\"{}\"/>\n",
                double(model.start),
                double(stop.unwrap_or(model.end.guess())),
                double(period)
            ),
            element(
                "  ",
                "ModelVariables",
                &self.variables.iter().enumerate().map(|own| self.variable(own)).collect::<String>(),
            ),
            element("  ", "ModelStructure", &self.structure()),
            "</fmiModelDescription>\n".into(),
        ]
        .concat()
    }
}
