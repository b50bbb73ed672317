import { Get, Inject, Res, UseFilters } from '@nestjs/common';
import { ICON, SCRIPT, STYLES } from './bundle.generated.js';
import { RefusalFilter } from './refusal.filter.js';
import { Responder } from './responder.js';

/** Serves the page's script, style sheet and icon from the generated bundle. */
@UseFilters(RefusalFilter)
export class AssetsController {
  constructor(@Inject(Responder) private readonly responder: Responder) {}

  @Get('app.js')
  script(@Res() response: unknown): void {
    this.responder.text(response, 'text/javascript', SCRIPT);
  }

  @Get('app.css')
  styles(@Res() response: unknown): void {
    this.responder.text(response, 'text/css', STYLES);
  }

  @Get('icon.svg')
  icon(@Res() response: unknown): void {
    this.responder.text(response, 'image/svg+xml', ICON);
  }
}
