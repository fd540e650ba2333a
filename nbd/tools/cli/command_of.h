// How a row of the table of commands is written, so that the compiler checks it against its
// request.
#pragma once

#include "nbd/protocol/control/media_messages.h"
#include "nbd/tools/cli/invocation.h"
#include "nbd/tools/cli/losses.h"
#include "nbd/tools/cli/values.h"

namespace varve {

inline constexpr std::string_view kNameHelp = "A volume or a shard; the whole shard is affected";
inline constexpr std::string_view kShardHelp =
    "Commit together with the volumes of this shard (default: a shard of its own)";
inline constexpr std::string_view kLabelHelp =
    "Label the snapshot; thinning never drops a labelled snapshot";

inline constexpr std::string_view kDryRunHelp =
    "Say what would go and how much that frees, and change nothing";
inline constexpr std::string_view kMoveHelp = "Take the label from the snapshot that has it";

template <typename T>
inline constexpr bool kIsList = std::is_same_v<T, std::vector<std::string>>;

/// Binds the command line to one member of a request.
template <typename Request>
struct Binding {
  /// The type of the member says how its value is parsed (values.h), and whether it is required.
  template <typename T, typename Owner>
  Binding(std::string synopsis, T Owner::* member, std::string_view help,
          std::string_view excludes = "") {
    const bool is_required = kIsList<T> ? !synopsis.starts_with('-') : !kMayBeMissing<T>;
    const auto assign = [member](Invocation& invocation, const std::string& text) {
      return parse_value(text, std::any_cast<Request&>(invocation.request).*member);
    };
    parameters.push_back({std::move(synopsis), help, is_required, kIsList<T>, excludes, assign});
  }
  /// An option for each setting of the scope.
  Binding(Settings Request::* member, Setting::Scope scope) {
    for (const Setting* setting : kSettings) {
      if (setting->scope != scope) continue;
      const auto assign = [member, setting](Invocation& invocation, const std::string& text) {
        return parse_setting(*setting, text, std::any_cast<Request&>(invocation.request).*member);
      };
      parameters.push_back(
          {.synopsis = synopsis_of(*setting), .help = setting->help, .assign = assign});
    }
  }

  std::vector<Parameter> parameters;
};

/// Puts STORE before the command's own parameters and, if it `asks` before it acts, --yes after.
void add_common_parameters(CommandSpec& command, bool asks);

/// `Request` is a control request, or a struct of arguments for a command that the program carries
/// out itself. The other members are as in CommandSpec.
template <typename Request>
struct CommandOf {
  std::string_view name = Request::kCommand;
  Need need = Need::change;
  std::string_view summary;
  std::vector<Binding<Request>> parameters;
  std::string_view details;
  std::vector<std::string_view> examples;
  /// For a command that asks on a terminal before it discards anything.
  Result<Losses> (*losses)(Session&, const Request&) = nullptr;
  /// For one that finds out what to ask only as it runs.
  bool asks = false;
  std::function<Result<>(Invocation&, const Request&)> run;

  operator CommandSpec() const {
    VARVE_ASSERT(run != nullptr);
    CommandSpec command{name, need, summary, {}, details, examples, Request{}};
    for (const Binding<Request>& binding : parameters) {
      std::ranges::copy(binding.parameters, std::back_inserter(command.parameters));
    }
    add_common_parameters(command, asks || losses != nullptr);
    command.run = [find = losses, act = run](Invocation& invocation) -> Result<> {
      const auto& request = std::any_cast<const Request&>(invocation.request);
      const auto ask = [&](Session& session) { return find(session, request); };
      if constexpr (requires { request.dry_run; }) invocation.is_dry_run = request.dry_run;
      if (find != nullptr && !invocation.is_dry_run) VARVE_TRY(confirm_losses(invocation, ask));
      return act(invocation, request);
    };
    return command;
  }
};

/// Shows the progress that the store reports.
template <typename Request>
[[nodiscard]] Result<typename Request::Reply> call_with_progress(Session& session,
                                                                 const Request& request) {
  ProgressBar bar;
  return session.call(request, [&bar](const std::string& text) {
    const auto progress = decode_reply<ProgressMessage>(text).value_or(ProgressMessage{});
    bar.show(progress.done_bytes, progress.total_bytes);
  });
}

/// The `run` of a command that is one control request. `lines` turns the reply, or the reply and
/// the request, into the text for people.
template <typename Lines>
[[nodiscard]] auto ask_store(Lines lines) {
  return [lines](Invocation& invocation, const auto& request) -> Result<> {
    const auto reply = invocation.session().call(request);
    VARVE_TRY(reply);
    if constexpr (std::is_invocable_v<Lines, decltype(*reply)>) {
      return invocation.print(*reply, lines(*reply));
    } else {
      return invocation.print(*reply, lines(*reply, request));
    }
  };
}

}  // namespace varve
