#include "nbd/tools/cli/program.h"

#include "nbd/protocol/control/descriptions.h"
#include "nbd/server/host/store_location.h"
#include "nbd/server/host/supervisor.h"
#include "nbd/tools/cli/attach_command.h"
#include "nbd/tools/cli/confirmation.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/diff_printer.h"
#include "nbd/tools/cli/group_command.h"
#include "nbd/tools/cli/import_export.h"
#include "nbd/tools/cli/plans.h"
#include "nbd/tools/cli/rates.h"
#include "nbd/tools/cli/render.h"
#include "nbd/tools/cli/send_command.h"
#include "nbd/tools/process/interruption.h"
#include "nbd/tools/session/session.h"

namespace varve {
namespace {

/// One run of the program. It prints at most one JSON object and at most one error.
class Program {
 public:
  explicit Program(bool as_json) : as_json_(as_json) {}

  ExitStatus run(std::span<const std::string> arguments) {
    if (const Result<> safe = occupy_standard_descriptors(); !safe) return failed(safe.error());
    const Result<Invocation> invocation = parse_command_line(arguments);
    if (!invocation) return failed(invocation.error(), ExitStatus::wrong_usage);
    if (invocation->command == nullptr) {
      print_text(invocation->text);
      return finished();
    }
    if (invocation->command->name == "format") return format(*invocation);
    if (invocation->command->name == "serve") return serve(*invocation);
    if (invocation->command->name == "send") return send(*invocation);
    if (invocation->command->name.starts_with("group")) {
      return show(invocation->request, run_group(invocation->request));
    }
    if (invocation->command->name == "attach") return attach(*invocation);
    if (invocation->command->name == "detach") {
      return show(invocation->request, run_detach(invocation->request));
    }
    if (invocation->command->name == "prepare-shutdown") return prepare_shutdown(*invocation);
    if (invocation->request.contains("watch")) return ended(watch_rates(*invocation, as_json_));
    Session session(invocation->store, invocation->command->need);
    if (invocation->command->name == "diff") return diff(session, invocation->request);
    if (invocation->request.contains("image")) return copy_image(session, *invocation);
    Json request = invocation->request;
    if (request.erase("yes") == 0 && !as_json_) {
      if (const Result<> agreed = confirm_losses(*invocation); !agreed)
        return failed(agreed.error());
    }
    return command(session, request);
  }

  ExitStatus failed(const Error& error, ExitStatus status = ExitStatus::failed) {
    if (as_json_ && !has_printed_) print_text(json_text(describe(error)) + '\n');
    say(error.message);
    return status;
  }

 private:
  ExitStatus finished() {
    has_printed_ = true;
    const Result<> flushed = flush_printed();
    return flushed ? ExitStatus::done : failed(flushed.error());
  }

  ExitStatus ended(const Result<>& outcome) {
    return outcome ? ExitStatus::done : failed(outcome.error());
  }

  ExitStatus show(const Json& request, const Result<Json>& reply) {
    if (!reply) return failed(reply.error());
    print_text(as_json_ ? json_text(*reply) + '\n' : render_reply(request, *reply));
    return finished();
  }

  ExitStatus format(const Invocation& invocation) {
    const Result<FormatPlan> plan = plan_format(invocation);
    if (!plan) return failed(plan.error(), ExitStatus::wrong_usage);
    const Result<std::unique_ptr<Ring>> ring = Ring::create();
    if (!ring) return failed(ring.error());
    const Result<StoreInfo> store = format_store(**ring, *plan);
    if (!store) return failed(store.error());
    for (const HalfInfo& copy : store->halves) {
      const Result<> lasts = check_outlasts_reboot(copy.path);
      if (!lasts) say_event(Severity::warning, lasts.error().message);
    }
    return show(invocation.request, describe(*store));
  }

  ExitStatus serve(const Invocation& invocation) {
    Result<ServePlan> plan = plan_serve(invocation);
    if (!plan) return failed(plan.error(), ExitStatus::wrong_usage);
    const Result<std::shared_ptr<const TlsCredentials>> tls = load_credentials(invocation);
    if (!tls) return failed(tls.error());
    plan->tls = *tls;
    // A client that has started the server for itself shares its terminal.
    const bool is_captive = !plan->activated.empty() && !is_supervised();
    return ended(serve_store(std::move(*plan), say_event, [&](const BoundAddresses& bound) {
      if (!is_captive) announce_ready(invocation.store, bound);
    }));
  }

  ExitStatus attach(const Invocation& invocation) {
    ExitStatus status = ExitStatus::done;
    const Result<> kept = run_attach(
        invocation, [&](const Json& device) { status = show(invocation.request, device); });
    return kept ? status : failed(kept.error());
  }

  ExitStatus prepare_shutdown(const Invocation& invocation) {
    const Result<> prepared = run_prepare_shutdown(invocation.store);
    if (!prepared) return failed(prepared.error());
    if (as_json_) print_text("{}\n");
    return finished();
  }

  ExitStatus send(const Invocation& invocation) {
    return show(invocation.request, run_send(invocation, [&](const Json& totals) {
                  show(invocation.request, totals);
                }));
  }

  void announce_ready(const std::string& store, const BoundAddresses& bound) {
    Json ready{{"store", store},
               {"unix", Json::array()},
               {"listen", Json::array()},
               {"metrics", Json::array()}};
    std::string places;
    for (const Address& address : bound.nbd) {
      ready[address.is_unix() ? "unix" : "listen"].push_back(address.to_string());
      places += (places.empty() ? "" : ", ") + address.to_string();
    }
    for (const Address& address : bound.metrics) {
      ready["metrics"].push_back(address.to_string());
      places += fmt::format(", metrics on http://{}/metrics", address.to_string());
    }
    say(fmt::format("ready: serving {} on {}", quote_path(store), places));
    if (!as_json_) return;
    print_text(json_text(ready) + '\n');
    has_printed_ = true;
    std::ignore = flush_printed();
  }

  static Result<Json> call_for_all_pages(Session& session, const Json& request) {
    ProgressBar bar;
    const Session::OnProgress on_progress = [&bar](const std::string& text) {
      const Json progress = Json::parse(text);
      bar.show(progress.at("done_bytes"), progress.at("total_bytes"));
    };
    Result<Json> reply = session.call(request, on_progress);
    while (reply && reply->contains("next")) {
      Result<Json> page = session.call(reply->at("next"), on_progress);
      VARVE_TRY(page);
      Json& snapshots = reply->at("snapshots");
      for (Json& snapshot : page->at("snapshots")) snapshots.push_back(std::move(snapshot));
      page->at("snapshots") = std::move(snapshots);
      reply = std::move(page);
    }
    return reply;
  }

  static void let_go(Session& session) {
    for (const std::string& warning : session.finish()) say_event(Severity::warning, warning);
  }

  ExitStatus command(Session& session, const Json& request) {
    const Result<Json> reply = call_for_all_pages(session, request);
    if (!reply) return failed(reply.error());
    let_go(session);
    const ExitStatus status = show(request, *reply);
    if (status != ExitStatus::done || reply->value("damage_remaining", 0UL) == 0) return status;
    say(request.at("command") == "check"
            ? "the store is damaged; 'varve scrub' repairs what has a second copy"
            : "damage remains, and reading the ranges that it hurts fails; restore them from a "
              "snapshot that is not listed, or from a backup");
    return ExitStatus::damaged;
  }

  ExitStatus copy_image(Session& session, const Invocation& invocation) {
    has_printed_ = prints_image(invocation);
    if (has_printed_ && as_json_) {
      return failed({Errc::invalid, "--json and the image cannot share standard output"},
                    ExitStatus::wrong_usage);
    }
    const Result<Json> totals = invocation.command->name == "import"
                                    ? run_import(session, invocation)
                                    : run_export(session, invocation);
    if (!totals) return failed(totals.error());
    let_go(session);
    return has_printed_ ? ExitStatus::done : show(invocation.request, *totals);
  }

  ExitStatus diff(Session& session, const Json& request) {
    Result<Json> page = session.call(request);
    if (!page) return failed(page.error());
    DiffPrinter printer(*page, as_json_);
    has_printed_ = true;
    while (page) {
      printer.add(*page);
      if (!page->contains("next")) break;
      page = session.call(page->at("next"));
    }
    printer.finish(page ? Result<>() : failure_of(page));
    if (!page) return failed(page.error());
    let_go(session);
    return finished();
  }

  bool as_json_;
  bool has_printed_ = false;
};

}  // namespace

ExitStatus run_program(std::span<const std::string> arguments) {
  Program program(asks_for_json(arguments));
  try {
    const ExitStatus status = program.run(arguments);
    if (status != ExitStatus::done) {
      std::ignore = flush_printed();
      end_if_interrupted();
    }
    return status;
  } catch (const Json::exception& error) {
    return program.failed(
        {Errc::unsupported,
         fmt::format("cannot read the server's reply ({}); use the same release as the server",
                     error.what())});
  }
}

}  // namespace varve
