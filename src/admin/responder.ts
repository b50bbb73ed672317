import { HttpStatus, Inject, Injectable } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';

const HEADERS = {
  'Content-Security-Policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join('; '),
  'Cache-Control': 'no-store',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
};

/**
 * Writes every response directly, on Express or Fastify. Routes return no value, because the app's
 * interceptors might wrap it, rename its fields or cache it.
 */
@Injectable()
export class Responder {
  constructor(@Inject(HttpAdapterHost) private readonly host: HttpAdapterHost) {}

  text(response: unknown, type: string, body: string, status: number = HttpStatus.OK): void {
    this.host.httpAdapter.setHeader(response, 'Content-Type', `${type}; charset=utf-8`);
    this.send(response, status, body);
  }

  json(response: unknown, body: object, status?: number): void {
    this.text(response, 'application/json', JSON.stringify(body), status);
  }

  done(response: unknown): void {
    this.send(response, HttpStatus.NO_CONTENT);
  }

  private send(response: unknown, status: number, body?: string): void {
    const adapter = this.host.httpAdapter;
    for (const [name, value] of Object.entries(HEADERS)) adapter.setHeader(response, name, value);
    adapter.reply(response, body, status);
  }
}
